// What every part of the page shares. The scripts of this folder are joined into one module, in the order of html.py.
// Users' text goes into the page only as text nodes, or through `plotText`.

const POSITIVE = "#d55e00";
const NEGATIVE = "#0072b2";
const NEUTRAL = "#9aa3ad";
const PALE = "#e9e9e4";
const INK = "#1c2530";
const ARRAY_TYPES = {
  int8: Int8Array,
  uint8: Uint8Array,
  uint16: Uint16Array,
  uint32: Uint32Array,
  float32: Float32Array,
  float64: Float64Array,
};

/** Replace what packing.py packed by a typed array, or by the value that it holds as JSON. */
async function unpack(value) {
  if (value === null || typeof value !== "object") return value;
  if ("packed" in value) {
    const text = atob(value.packed);
    const bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
    return value.is_json
      ? new Response(stream).json()
      : new ARRAY_TYPES[value.dtype](await new Response(stream).arrayBuffer());
  }
  for (const key of Object.keys(value)) if (typeof value[key] === "object") value[key] = await unpack(value[key]);
  return value;
}

const byId = (id) => document.getElementById(id);
const range = (length) => Array.from({ length }, (_, i) => i);
const data = await unpack(JSON.parse(byId("data").textContent));

const total = (values) => values.reduce((sum, value) => sum + value, 0);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** A new element with these properties. Children that are strings become text, and those that are false are left out. */
function element(tag, { style, ...properties } = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  Object.assign(node.style, style);
  node.append(...children.filter(Boolean));
  return node;
}
const smallPrint = (...children) => element("p", { className: "small" }, ...children);
const caution = (text) => text && element("p", { className: "caution" }, text);
const swatch = (background) => element("i", { className: "swatch", style: { background } });
const link = (onclick, ...children) => element("button", { className: "link", onclick }, ...children);
const plainButton = (text, onclick, title = "") => element("button", { className: "plain", onclick, title }, text);
const option = (text, value = text) => element("option", { value }, text);
const withCommas = (items) => items.flatMap((item, place) => (place ? [", ", item] : [item]));
const firstFew = (names, most = 8) =>
  names.slice(0, most).join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");
const capitalized = (text) => text.charAt(0).toUpperCase() + text.slice(1);

function press(button, isPressed) {
  button.setAttribute("aria-pressed", isPressed);
}

/** Replace the children. If one had the focus, it passes to the button of the same text, or else to the container. */
function refill(container, ...children) {
  const focused = container.contains(document.activeElement) ? document.activeElement : null;
  container.replaceChildren(...children.filter(Boolean));
  if (!focused || focused === container) return;
  const successor = [...container.querySelectorAll("button")].find((next) => next.textContent === focused.textContent);
  if (!successor) container.tabIndex = -1;
  (successor ?? container).focus({ preventScroll: true });
}

const whole = (number) => number.toLocaleString("en-US");
const plural = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
const percent = (share) =>
  Number.isFinite(share) ? `${(100 * share).toFixed(share > 0 && share < 0.0995 ? 1 : 0)}%` : "–";
const decimal = (value, digits = 2) => (Number.isFinite(value) ? value.toFixed(digits).replace("-", "−") : "–");
const signColor = (value) => (value < 0 ? NEGATIVE : POSITIVE);
/** A name that is only a number gets its noun: "Domain 3", but "Cortex". */
const withNoun = (noun, name) => (/^\d+(,\d+)*$/.test(name) ? `${noun} ${name}` : name);
const domainName = (name) => withNoun("Domain", name);
const typeName = (name) => withNoun("Type", name);
/** Words that follow a title, such as " in T cells". All cells are the type null. */
const inType = (name) => (name === null ? "" : ` in ${withNoun("type", name)}`);

function qValue(q) {
  if (q === null || Number.isNaN(q)) return "–";
  if (q <= 1e-99) return "< 1e-99";
  return q < 0.001 ? q.toExponential(0) : q.toPrecision(2);
}

/** The rows of a table that came as columns of equal length. */
function rowsOf(columns) {
  const names = Object.keys(columns);
  return range(columns[names[0]].length).map((row) =>
    Object.fromEntries(names.map((name) => [name, columns[name][row]])),
  );
}

/** A file's name, from the tissue and a subject, without what a file system would refuse. */
function fileName(subject, extension) {
  const plain = (text, most) =>
    [...text.replace(/[^\p{L}\p{N}\p{M}+.-]+/gu, "_")]
      .slice(0, most)
      .join("")
      .replace(/^[_.-]+|[_.]+$/g, "");
  return `${[plain(data.title, 40), plain(subject, 100)].filter(Boolean).join("_")}.${extension}`;
}

function download(blob, name) {
  const href = URL.createObjectURL(blob);
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** A function that does `work` once in the next frame, however often it is called until then. */
function oncePerFrame(work) {
  let isWaiting = false;
  return () => {
    if (isWaiting) return;
    isWaiting = true;
    requestAnimationFrame(() => {
      isWaiting = false;
      work();
    });
  };
}
