// Tables that sort, turn pages and download.

const collator = new Intl.Collator("en", { numeric: true });

/**
 * A column has a `title` and the `value` of a row, by which it sorts. It may have `show`, which gives a row's text or
 * element, `isNumber`, `help`, and `sortBy` in place of the value. A column with no value is only drawn. `onRow` is
 * called with a row that is clicked.
 */
class Table {
  constructor(container, columns, { pageSize = Infinity, fileName = null, empty = "No rows.", onRow = null } = {}) {
    container.classList.add("rows");
    Object.assign(this, { container, columns, pageSize, fileName, empty, onRow, sorted: null, direction: 1 });
  }

  setRows(rows) {
    this.rows = [...rows];
    this.page = 0;
    this.container.style.minHeight = "";
    if (this.sorted) {
      const key = this.sorted.sortBy ?? this.sorted.value;
      const isMissing = (value) => value === null || Number.isNaN(value);
      this.rows.sort((first, second) => {
        const [a, b] = [key(first), key(second)];
        if (isMissing(a) || isMissing(b)) return isMissing(a) - isMissing(b);
        return this.direction * (typeof a === "string" ? collator.compare(a, b) : a - b);
      });
    }
    this.draw();
    return this;
  }

  sort(column) {
    this.direction = column === this.sorted ? -this.direction : 1;
    this.sorted = column;
    this.setRows(this.rows);
  }

  draw() {
    if (!this.rows.length) return refill(this.container, smallPrint(...[this.empty].flat()));
    const start = this.page ? this.page * this.pageSize : 0;
    const rows = this.rows.slice(start, start + this.pageSize);
    const head = element("tr", {}, ...this.columns.map((column) => this.heading(column)));
    const body = element("tbody", {}, ...rows.map((row) => this.line(row)));
    const table = element("div", { className: "table" }, element("table", {}, element("thead", {}, head), body));
    const hasFooter = this.fileName || rows.length < this.rows.length;
    refill(this.container, table, hasFooter && this.footer(start, rows.length));
  }

  heading(column) {
    const label = column.value ? element("button", { onclick: () => this.sort(column) }, column.title) : column.title;
    const heading = element("th", { className: column.isNumber ? "number" : "", title: column.help ?? "" }, label);
    if (column === this.sorted) heading.setAttribute("aria-sort", this.direction > 0 ? "ascending" : "descending");
    return heading;
  }

  line(row) {
    const cell = ({ isNumber, show, value }) =>
      element("td", { className: isNumber ? "number" : "" }, (show ?? value)(row));
    const onclick = this.onRow && ((event) => event.target.closest("button") || this.onRow(row));
    return element("tr", { onclick, className: this.onRow ? "clickable" : "" }, ...this.columns.map(cell));
  }

  footer(start, length) {
    const pageButton = (text, step, isAtEnd) => {
      const button = plainButton(text, () => isAtEnd || this.turn(step));
      button.setAttribute("aria-disabled", isAtEnd); // one that is truly disabled would lose the focus
      return button;
    };
    const nRows = this.rows.length;
    return element(
      "div",
      { className: "controls pages" },
      element("span", { className: "small" }, `${whole(start + 1)}–${whole(start + length)} of ${whole(nRows)}`),
      this.fileName && plainButton("Download CSV", () => this.download()),
      length < nRows && pageButton("Previous", -1, start === 0),
      length < nRows && pageButton("Next", 1, start + length === nRows),
    );
  }

  turn(step) {
    // A short last page must not move the buttons, or what lies below them.
    this.container.style.minHeight = `${this.container.getBoundingClientRect().height}px`;
    this.page += step;
    this.draw();
  }

  download() {
    const columns = this.columns.filter((column) => column.value);
    const rows = this.rows.map((row) => columns.map((column) => column.value(row)));
    downloadCsv([columns.map((column) => column.title), ...rows], this.fileName);
  }
}

function downloadCsv(rows, fileName) {
  const field = (value) => {
    if (typeof value !== "string") {
      return Number.isInteger(value) ? value : Number.isFinite(value) ? Number(value.toPrecision(6)) : "";
    }
    // The apostrophe keeps a spreadsheet from running the text as a formula.
    const text = value.replace(/^(?=\s*[=+\-@])/, "'");
    return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };
  const text = rows.map((values) => `${values.map(field).join(",")}\n`).join("");
  download(new Blob(["\ufeff", text], { type: "text/csv" }), fileName);
}

const geneColumn = (title, geneOf) => ({
  title,
  value: (row) => data.genes[geneOf(row)],
  show: (row) => geneLink(geneOf(row)),
});
const numberColumn = (title, value, format = decimal, help = "") => ({
  title,
  value,
  help,
  isNumber: true,
  show: (row) => format(value(row)),
});
const qColumn = numberColumn("q-value", (row) => row.q_value, qValue);

/** A dot with its interval, on a scale from `low` to `high` that holds zero. */
function intervalBar(value, lower, upper, low, high) {
  const place = (x) => (100 * (x - low)) / (high - low);
  const mark = (className, x, more) => element("i", { className, style: { left: `${place(x)}%`, ...more } });
  return element(
    "span",
    { className: "interval", style: { color: signColor(value) } },
    mark("zero", 0),
    mark("span", lower, { width: `${place(upper) - place(lower)}%` }),
    mark("point", value),
  );
}

/** A column that draws each row's estimate between its `lower` and `upper`, on one scale for all these `rows`. */
function intervalColumn(rows, estimateOf) {
  const low = rows.reduce((least, row) => Math.min(least, row.lower), 0);
  const high = rows.reduce((most, row) => Math.max(most, row.upper), 0);
  return { title: "", show: (row) => intervalBar(estimateOf(row), row.lower, row.upper, low, high) };
}
