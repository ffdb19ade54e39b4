// Tables that sort, turn pages and download.

const collator = new Intl.Collator("en", { numeric: true });

/** The latest table of each name. */
const namedTables = new Map();

/**
 * A column has a `title` and the `value` of a row, by which it sorts. It may have `show`, which gives a row's text or
 * element, `isNumber` and `help`. A column with no value is only drawn, and one that `isHidden` only downloaded.
 *
 * The table's order and page stand in the address under its `name`, and the fields that it is `resetBy` turn it to its
 * first page. One with a `subject` can be downloaded. `onRow` is called with a row that is clicked.
 */
class Table {
  constructor(name, container, columns, { resetBy = [], ...options } = {}) {
    container.classList.add("rows");
    const defaults = { pageSize: Infinity, subject: null, empty: "No rows.", onRow: null, isChosen: () => false };
    const [sortField, pageField] = [`${name}-sort`, `${name}-page`];
    Object.assign(this, { container, columns: columns.filter(Boolean), sortField, pageField, ...defaults, ...options });
    if (!namedTables.has(name)) {
      addField(sortField, textField()); // a column's title, after a minus if the largest value comes first
      addField(pageField, { ...numberField(1, 1, Infinity), resetBy: [sortField, ...resetBy] });
      watch([sortField, pageField], () => namedTables.get(name).draw());
    }
    namedTables.set(name, this);
  }

  setRows(rows) {
    this.given = rows;
    this.container.style.minHeight = "";
    this.draw();
    return this;
  }

  /** 1 or -1 if the rows are sorted by this column, and else 0. */
  directionOf({ title, value }) {
    return value ? (state[this.sortField] === title) - (state[this.sortField] === `-${title}`) : 0;
  }

  sortedRows() {
    const column = this.columns.find((own) => this.directionOf(own));
    if (!column) return this.given;
    const direction = this.directionOf(column);
    const isMissing = (value) => value === null || value === undefined || Number.isNaN(value);
    return this.given.toSorted((first, second) => {
      const [a, b] = [column.value(first), column.value(second)];
      if (isMissing(a) || isMissing(b)) return isMissing(a) - isMissing(b);
      return direction * (typeof a === "string" ? collator.compare(a, b) : a - b);
    });
  }

  draw() {
    this.rows = this.sortedRows();
    if (!this.rows.length) return refill(this.container, smallPrint(...[this.empty].flat()));
    this.page = Math.min(Math.floor(state[this.pageField]), Math.ceil(this.rows.length / this.pageSize) || 1);
    const start = this.page > 1 ? (this.page - 1) * this.pageSize : 0;
    const rows = this.rows.slice(start, start + this.pageSize);
    const shown = this.columns.filter(({ isHidden }) => !isHidden);
    const head = element("tr", {}, ...shown.map((column) => this.heading(column)));
    const body = element("tbody", {}, ...rows.map((row) => this.line(row, shown)));
    const table = element("div", { className: "table" }, element("table", {}, element("thead", {}, head), body));
    const hasFooter = this.subject || rows.length < this.rows.length;
    refill(this.container, table, hasFooter && this.footer(start, rows.length));
  }

  heading(column) {
    const direction = this.directionOf(column);
    const onclick = () => choose({ [this.sortField]: (direction > 0 ? "-" : "") + column.title });
    const label = column.value ? element("button", { onclick }, column.title) : column.title;
    const heading = element("th", { className: column.isNumber ? "number" : "", title: column.help ?? "" }, label);
    if (direction) heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
    return heading;
  }

  line(row, columns) {
    const cell = ({ isNumber, show, value }) =>
      element("td", { className: isNumber ? "number" : "" }, (show ?? value)(row));
    const onclick = this.onRow && ((event) => event.target.closest("button") || this.onRow(row));
    const className = this.onRow ? `clickable${this.isChosen(row) ? " chosen" : ""}` : "";
    return element("tr", { onclick, className }, ...columns.map(cell));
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
      this.subject && plainButton("Download CSV", () => this.download()),
      length < nRows && pageButton("Previous", -1, start === 0),
      length < nRows && pageButton("Next", 1, start + length === nRows),
    );
  }

  turn(step) {
    // A short last page must not move the buttons, or what lies below them.
    this.container.style.minHeight = `${this.container.getBoundingClientRect().height}px`;
    choose({ [this.pageField]: this.page + step }, { by: this.pageField });
  }

  download() {
    const columns = this.columns.filter((column) => column.value);
    const rows = this.rows.map((row) => columns.map((column) => column.value(row)));
    downloadCsv([columns.map((column) => column.title), ...rows], fileName(this.subject, "csv"));
  }
}

function downloadCsv(rows, name) {
  const field = (value) => {
    if (typeof value !== "string") {
      return Number.isInteger(value) ? value : Number.isFinite(value) ? Number(value.toPrecision(6)) : "";
    }
    // The apostrophe keeps a spreadsheet from running the text as a formula.
    const text = value.replace(/^(?=\s*[=+\-@])/, "'");
    return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };
  const text = rows.map((values) => `${values.map(field).join(",")}\n`).join("");
  download(new Blob(["\ufeff", text], { type: "text/csv" }), name);
}

/** A column of genes or programs. A link leads to the gene in the cells of the scope `withinOf(row)`. */
const geneColumn = (title, geneOf, withinOf = () => ALL_CELLS) => ({
  title,
  value: (row) => featureName(geneOf(row)),
  show: (row) => featureLink(geneOf(row), { within: withinOf(row) }),
});
const numberColumn = (title, value, format = decimal, help = "") => ({
  title,
  value,
  help,
  isNumber: true,
  show: (row) => format(value(row)),
});
const qColumn = numberColumn("q-value", (row) => row.q_value, qValue);
/** The 95% interval as text on the page, and as two numbers in a file. */
const limitColumns = (format = decimal) => [
  { title: "95% interval", show: (row) => `${format(row.lower)} to ${format(row.upper)}`, isNumber: true },
  { title: "Lower 95%", value: (row) => row.lower, isHidden: true },
  { title: "Upper 95%", value: (row) => row.upper, isHidden: true },
];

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
