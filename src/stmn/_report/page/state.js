// What the reader has chosen. It stands in the address, as `#network?gene=Cd44&fdr=0.01`, so that Back, a reload and
// a link that is sent all give the same view.

const FDR_LEVELS = [...new Set([0.2, 0.1, 0.05, 0.01, 0.001, 1e-6, 1e-12, data.fdr])].sort((a, b) => b - a);

/** The sets of cells in which a gene can be seen: null for all, and then each type. */
const scopes = [
  ...new Set([null, ...(data.cell_types?.names ?? []), ...data.networks.map(({ cell_type }) => cell_type)]),
];
const ALL_CELLS = 0;
const scopeOf = (type) => Math.max(scopes.indexOf(type), ALL_CELLS);

/**
 * A field has an `initial` value, and ways to `write` a value as text and to `read` it, which may give undefined. It
 * returns to the initial value when one of the fields that it is `resetBy` changes.
 */
const textField = (resetBy = []) => ({ initial: "", read: String, write: String, resetBy });
const numberField = (initial, low, high) => ({
  initial,
  read: (text) => (Number.isFinite(Number(text)) ? clamp(Number(text), low, high) : undefined),
  write: String,
});
/** Its value is a position among `names`, and the address has the name. */
const namedField = (names, initial = null) => ({
  initial,
  read: (text) => (names.includes(text) ? names.indexOf(text) : undefined),
  write: (position) => names[position],
});
const FIELDS = {
  domain: namedField(data.domains?.names ?? []),
  type: namedField(data.cell_types?.names ?? []),
  gene: namedField(data.genes),
  picture: textField(), // "overview", "around", or empty for whichever shows the gene
  program: namedField(
    data.programs.map(({ name }) => name),
    0,
  ),
  // Without conditions, what sets a whole sample apart would only hide the pattern within it.
  centered: numberField(
    Number(data.program_noun === "program" && data.tissue.samples.length > 1 && !data.comparisons.length),
    0,
    1,
  ),
  edges: textField(), // the genes by which the table of edges is filtered
  gene1: namedField(data.genes), // the pair that is open
  gene2: namedField(data.genes),
  within: namedField(
    scopes.map((name) => name ?? ""),
    scopeOf(data.networks[0]?.cell_type ?? null),
  ),
  fdr: { initial: data.fdr, read: (text) => FDR_LEVELS.find((level) => level === Number(text)), write: String },
  size: numberField(0, 0, 1),
  direct: numberField(0, 0, 1),
  sample: namedField(
    data.tissue.samples.map(({ name }) => name),
    -1,
  ),
  tilt: numberField(40, 0, 90),
  turn: numberField(20, -180, 180),
  cut: numberField(0, 0, 0.95),
};

/** The part of the page that an address names, and the value of every field. */
function readAddress(address) {
  const [part, ...query] = address.slice(1).split("?");
  const given = new URLSearchParams(query.join("?"));
  const read = ([name, field]) => [name, (given.has(name) ? field.read(given.get(name)) : null) ?? field.initial];
  return { part, values: Object.fromEntries(Object.entries(FIELDS).map(read)) };
}

function writeAddress(part) {
  const chosen = Object.entries(FIELDS).filter(([name, field]) => state[name] !== field.initial);
  const query = new URLSearchParams(chosen.map(([name, field]) => [name, field.write(state[name])]));
  return `#${part}${chosen.length ? `?${query}` : ""}`;
}

const state = readAddress(location.hash).values;
const watchers = [];

/** Add the field of one figure or table, and read it from the address. */
function addField(name, field) {
  FIELDS[name] = field;
  state[name] = readAddress(location.hash).values[name];
}

/** Call `react` whenever one of these fields changes. */
function watch(names, react) {
  watchers.push({ names, react });
}

/** Call `draw` now, and whenever one of these fields changes. */
function follow(names, draw) {
  watch(names, draw);
  draw();
}

/** Change the state, but not the address. */
function set(changes) {
  const isChanged = (name) => name in changes && changes[name] !== state[name];
  const reset = Object.entries(FIELDS).filter(([, { resetBy = [] }]) => resetBy.some(isChanged));
  const all = { ...Object.fromEntries(reset.map(([name, { initial }]) => [name, initial])), ...changes };
  const changed = Object.keys(all).filter((name) => all[name] !== state[name]);
  Object.assign(state, all);
  for (const { names, react } of watchers) if (names.some((name) => changed.includes(name))) react();
}

/** The part of the page in which the reader last did something, which an address names. */
let presentPart = "top";

/** Bring a part of the page into view. The focus follows, so that Tab goes on from there. */
function goTo(part, { keepsFocus = false } = {}) {
  const target = byId(part);
  if (!target) return;
  target.scrollIntoView();
  presentPart = part;
  if (!keepsFocus) Object.assign(target, { tabIndex: -1 }).focus({ preventScroll: true });
}

/**
 * Change the state and the address, as a step that Back undoes. Steps in a row `by` one control, such as the letters
 * of a name, count as one. With a `part`, the page goes there.
 */
function choose(changes, { by = null, part = null, keepsFocus = false } = {}) {
  set(changes);
  const address = writeAddress(part ?? presentPart);
  const isSameStep = address === location.hash || (by !== null && history.state?.by === by);
  history[isSameStep ? "replaceState" : "pushState"]({ by }, "", address);
  if (part) goTo(part, { keepsFocus });
}

/** Let the next choice be a step of its own, even if the same control makes it. */
const endStep = () => history.replaceState({ by: null }, "");

/** Follow the address from now on. After Back, it is the browser that restores how far the page was scrolled. */
function setUpAddress() {
  function arrive() {
    const { part, values } = readAddress(location.hash);
    const isNew = history.state === null;
    set(values);
    endStep();
    presentPart = byId(part) ? part : "top";
    if (isNew && part) goTo(part);
  }
  for (const name of ["pointerdown", "keydown", "input", "click"]) {
    addEventListener(name, ({ target }) => (presentPart = target.closest?.("section, .part")?.id ?? presentPart), true);
  }
  addEventListener("popstate", arrive);
  addEventListener("focusout", () => history.state?.by && endStep());
  if (!scrollY) history.replaceState(null, "");
  arrive();

  for (const anchor of document.querySelectorAll("a[href^='#']")) {
    anchor.addEventListener("click", (event) => {
      event.preventDefault();
      // The menu keeps the reader's choices, and a finding comes with its own.
      const { part, values } = readAddress(anchor.getAttribute("href"));
      choose(anchor.closest("#findings") ? values : {}, { part });
    });
  }
}

/** Tie each control with a `data-view` or `data-filter` to that field. A control may stand in several places. */
function bindControls() {
  for (const control of document.querySelectorAll("[data-view], [data-filter]")) {
    const name = control.dataset.view ?? control.dataset.filter;
    const property = control.type === "checkbox" ? "checked" : "value";
    const change = () => ({ [name]: control.type === "text" ? control.value : Number(control[property]) });
    const by = ["text", "range"].includes(control.type) ? name : null;
    // A slider gets its address when it is let go, as browsers limit how often that may change.
    control.addEventListener("input", () => (control.type === "range" ? set(change()) : choose(change(), { by })));
    if (control.type === "range") control.addEventListener("change", () => choose(change(), { by }));
    follow([name], () => (control[property] = state[name]));
  }
}
