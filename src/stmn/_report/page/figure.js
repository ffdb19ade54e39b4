// Plotly figures: how they are drawn, zoomed, pointed at and saved.

const FONT_FAMILY = getComputedStyle(document.body).fontFamily;
const BASE_LAYOUT = {
  font: { family: FONT_FAMILY, size: 12, color: INK },
  showlegend: false,
  margin: { l: 0, r: 0, t: 0, b: 0 },
  hovermode: "closest",
};

/** Plotly reads tags in any text, and `%{…}` in a template. */
const plotText = (text) => String(text).replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);

/** Draw or redraw a figure. Plotly's own buttons are left out: they would cover its top, and one goes to a server. */
function plot(div, traces, layout) {
  const config = { displayModeBar: false, responsive: !layout.width, showTips: false, doubleClick: false };
  return Plotly.react(div, traces, { ...BASE_LAYOUT, ...layout }, config);
}

/** An axis with a row for each label, from the top down. */
function labelAxis(labels) {
  return {
    tickvals: range(labels.length),
    ticktext: labels.map(plotText),
    range: [labels.length - 0.5, -0.5],
    automargin: true,
    fixedrange: true,
    zeroline: false,
    ticklabelstandoff: 6,
  };
}

/** The line under a figure, with its key at the left and its buttons at the right. */
const underFigure = (key, ...buttons) =>
  element("div", { className: "under small" }, key, element("span", { className: "tools" }, ...buttons));

function showTooltip(lines, { clientX, clientY, target }) {
  const tooltip = Object.assign(byId("tooltip"), { hidden: !lines.length, textContent: lines.join("\n") });
  const parent = target.closest("dialog") ?? document.body; // a dialog lies above all else
  if (tooltip.parentNode !== parent) parent.append(tooltip);
  const left = Math.min(clientX + 14, innerWidth - tooltip.offsetWidth - 20);
  Object.assign(tooltip.style, { left: `${left}px`, top: `${clientY + 14}px` });
}

const KEY_REPEAT_MS = 200; // browsers limit how often the address may change
const WHOLE_VIEW = { x: 0.5, y: 0.5, zoom: 1 };
const MOST_ZOOM = 500;
const DOUBLE_CLICK_MS = 500; // the usual setting of Windows and macOS

/**
 * A figure that fills its element and can be zoomed, with its key and its buttons under it. Its coordinates are the
 * pixels of the whole view, from the top left. The zoom stands in the address, in a `field` that figures may share,
 * until one of the fields that it is `resetBy` changes. A subclass gives:
 * - `anchorOf(point)`, numbers that name a point at any size of the window, and `pointOf(anchor)`, or null if it is gone;
 * - `arrange()`, which places things after `width` and `height` have changed;
 * - `figure(density)`, the `traces` and the `layout` of the present view, with any pixels at this density;
 * - `targetAt(point)`, null or the `lines` of a tooltip with an optional `click`.
 */
class ZoomFigure {
  constructor(div, { field = `${div.id}-zoom`, resetBy }) {
    Object.assign(this, { div, field, width: 0, height: 0, title: "", key: {}, onLasso: null });
    this.redraw = oncePerFrame(() => this.draw());
    addField(field, textField(resetBy));
    watch([field], this.redraw);
    this.keyElement = element("span", { className: "key" });
    const tools = [
      plainButton("+", () => this.zoomBy(2), "Zoom in. Or drag to zoom, and drag with Shift to move."),
      plainButton("−", () => this.zoomBy(0.5), "Zoom out. Or double-click for the whole view."),
      saveButton(() => ({
        figure: this.wholeFigure(PICTURE_SCALE),
        title: this.pictureTitle(),
        key: this.pictureKey(),
      })),
    ];
    div.after(underFigure(this.keyElement, ...tools));
    new ResizeObserver(this.redraw).observe(div);
    this.listenToPointer();
    this.listenToKeys();
  }

  /** The middle of the view, as shares of the width and height, and its `zoom`. */
  get view() {
    const [zoom, ...anchor] = state[this.field].split("_").map(Number);
    const point = zoom >= 1 && this.width && [zoom, ...anchor].every(Number.isFinite) && this.pointOf(anchor);
    return point && Number.isFinite(point.x + point.y)
      ? { x: point.x / this.width, y: point.y / this.height, zoom }
      : WHOLE_VIEW;
  }

  setView({ x, y, zoom }) {
    const point = { x: clamp(x, 0, 1) * this.width, y: clamp(y, 0, 1) * this.height };
    const isWhole = zoom < 1 || (zoom === 1 && Math.hypot(x - 0.5, y - 0.5) < 0.01);
    const numbers = isWhole ? [] : [Math.min(zoom, MOST_ZOOM), ...this.anchorOf(point)];
    choose({ [this.field]: numbers.map((number) => Number(number.toFixed(5))).join("_") }, { by: this.field });
    this.redraw(); // as Plotly may have moved the axes by itself
  }

  zoomBy(factor) {
    const zoom = this.view.zoom * factor;
    this.setView(zoom > 1 ? { ...this.view, zoom } : WHOLE_VIEW);
  }

  get isZoomed() {
    return this.view.zoom > 1;
  }

  /** The edges of the view. */
  get bounds() {
    const { x, y, zoom } = this.view;
    const [[left, right], [top, bottom]] = [
      [x, this.width],
      [y, this.height],
    ].map(([middle, length]) => [(middle - 0.5 / zoom) * length, (middle + 0.5 / zoom) * length]);
    return { left, right, top, bottom };
  }

  pictureTitle() {
    return this.title;
  }

  pictureKey() {
    return this.key;
  }

  /** Say what the figure shows, as its saved picture will, and draw it again. */
  describe(title, key) {
    Object.assign(this, { title, key });
    this.div.ariaLabel = `${title}. The arrow keys move it, + and − zoom, and 0 shows the whole.`;
    this.keyElement.replaceChildren(...keyElements(key));
    this.redraw();
  }

  wholeFigure(density) {
    const [{ traces, layout }, { left, right, top, bottom }] = [this.figure(density), this.bounds];
    const frame = {
      width: this.width,
      height: this.height,
      xaxis: { visible: false, range: [left, right] },
      yaxis: { visible: false, range: [bottom, top], scaleanchor: "x" },
      hovermode: false,
      dragmode: this.onLasso ? "lasso" : "zoom",
      selections: [],
    };
    return { data: traces, layout: { ...BASE_LAYOUT, ...layout, ...frame } };
  }

  draw() {
    const { clientWidth: width, clientHeight: height } = this.div;
    if (!width || !height) return;
    const isFirst = !this.width;
    if (width !== this.width || height !== this.height) this.resize(width, height);
    const { data: traces, layout } = this.wholeFigure(clamp(devicePixelRatio, 1.5, 2));
    plot(this.div, traces, layout);
    if (!isFirst) return;
    this.div.on("plotly_relayout", (change) => {
      if (!Object.keys(change).some((key) => key.includes("axis"))) return;
      const [[left, right], [bottom, top]] = [this.div.layout.xaxis.range, this.div.layout.yaxis.range];
      const zoom = this.width / (right - left);
      this.setView(
        zoom > 1.001 ? { x: (left + right) / 2 / this.width, y: (top + bottom) / 2 / this.height, zoom } : WHOLE_VIEW,
      );
    });
    this.div.on("plotly_selected", (event) => event?.lassoPoints && this.onLasso?.(event.lassoPoints));
  }

  resize(width, height) {
    Object.assign(this, { width, height });
    this.arrange();
  }

  pointAt({ clientX, clientY }) {
    const [frame, { left, top }, { zoom }] = [this.div.getBoundingClientRect(), this.bounds, this.view];
    return { x: left + (clientX - frame.left) / zoom, y: top + (clientY - frame.top) / zoom };
  }

  listenToKeys() {
    const move = (across, down) => {
      const { x, y, zoom } = this.view;
      this.setView({ x: x + across / zoom / 8, y: y + down / zoom / 8, zoom });
    };
    const actions = {
      ArrowLeft: () => move(-1, 0),
      ArrowRight: () => move(1, 0),
      ArrowUp: () => move(0, -1),
      ArrowDown: () => move(0, 1),
      "+": () => this.zoomBy(2),
      "=": () => this.zoomBy(2),
      "-": () => this.zoomBy(0.5),
      0: () => this.setView(WHOLE_VIEW),
    };
    Object.assign(this.div, { tabIndex: 0, role: "application" });
    let lastTime = 0;
    this.div.addEventListener("keydown", (event) => {
      if (!(event.key in actions) || event.ctrlKey || event.metaKey || event.altKey || !this.width) return;
      event.preventDefault();
      if (event.repeat && event.timeStamp - lastTime < KEY_REPEAT_MS) return;
      lastTime = event.timeStamp;
      actions[event.key]();
    });
  }

  /** Plotly covers the page between press and release, so the browser's own clicks do not arrive. */
  listenToPointer() {
    const isNear = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY) < 5;
    let [pressed, lastClick, timer] = [null, null, null];
    this.div.addEventListener("pointerdown", (event) => (pressed = event.button === 0 ? event : null), true);
    addEventListener("pointerup", (event) => {
      const isClick = pressed && this.width && isNear(pressed, event);
      const isSecond = isClick && lastClick && pressed.timeStamp - lastClick.timeStamp < DOUBLE_CLICK_MS;
      pressed = null;
      if (!isClick) return;
      if (isSecond && isNear(lastClick, event)) {
        clearTimeout(timer);
        this.setView(WHOLE_VIEW);
        return;
      }
      lastClick = event;
      // The click waits, as it may be the first half of a double click, which is likelier in a zoomed view.
      const click = this.targetAt(this.pointAt(event))?.click;
      if (click) timer = setTimeout(click, this.isZoomed ? DOUBLE_CLICK_MS : DOUBLE_CLICK_MS / 2);
    });
    this.div.addEventListener("mousemove", (event) => {
      const target = event.buttons || !this.width ? null : this.targetAt(this.pointAt(event));
      this.div.classList.toggle("clickable", Boolean(target?.click));
      showTooltip(target?.lines ?? [], event);
    });
    this.div.addEventListener("mouseleave", (event) => showTooltip([], event));
  }
}
