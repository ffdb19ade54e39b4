// What the reader has chosen. It stands in the address, as `#network?gene=Cd44&fdr=0.01`, so that Back, a reload and
// a link that is sent all give the same view.

const FDR_LEVELS = [...new Set([0.2, 0.1, 0.05, 0.01, 0.001, 1e-6, 1e-12, data.fdr])].sort((a, b) => b - a);

/** A field has an `initial` value, and ways to `write` a value as text and to `read` it, which may give undefined. */
const textField = () => ({ initial: "", read: String, write: String });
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
  effect: numberField(0, 0, (data.effects?.rows.length ?? 1) - 1),
  gene: namedField(data.genes),
  picture: textField(), // "overview", "around", or empty for whichever shows the gene
  module: textField(),
  edges: textField(), // the genes by which the table of edges is filtered
  gene1: namedField(data.genes), // the pair that is open
  gene2: namedField(data.genes),
  within: namedField(
    data.networks.map(({ cell_type }) => cell_type ?? ""),
    0,
  ),
  fdr: { initial: data.fdr, read: (text) => FDR_LEVELS.find((level) => level === Number(text)), write: String },
  size: numberField(0, 0, 1),
  direct: numberField(0, 0, 1),
  sample: namedField(
    data.tissue.samples.map(({ name }) => name),
    -1,
  ),
  opacity: numberField(0.85, 0, 1),
  tilt: numberField(40, 0, 90),
  turn: numberField(20, -180, 180),
  cut: numberField(0, 0, 0.95),
};
data.comparisons.forEach(({ parts }, number) => {
  FIELDS[`comparison${number + 1}`] = namedField(
    parts.map(({ name }) => name),
    0,
  );
});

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
  const changed = Object.keys(changes).filter((name) => changes[name] !== state[name]);
  Object.assign(state, changes);
  for (const { names, react } of watchers) if (names.some((name) => changed.includes(name))) react();
}

function partInView() {
  const parts = [...document.querySelectorAll("section")];
  return parts.findLast((part) => part.getBoundingClientRect().top < innerHeight / 2)?.id ?? "top";
}

/**
 * Change the state and the address, as a step that Back undoes. Steps in a row `by` one control, such as the letters
 * of a name, count as one. With a `part`, the page scrolls there.
 */
function choose(changes, { by = null, part = null } = {}) {
  set(changes);
  const address = writeAddress(part ?? partInView());
  const isSameStep = address === location.hash || (by !== null && history.state?.by === by);
  history[isSameStep ? "replaceState" : "pushState"]({ by }, "", address);
  if (part) byId(part)?.scrollIntoView();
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
    if (isNew) byId(part)?.scrollIntoView();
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
