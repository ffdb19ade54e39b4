// Drawing round cells and naming them, for the file that `stmn run --guide` takes.

/** Whether a point lies inside an outline, by how many of its sides a ray from the point crosses. */
function isInside(x, y, outline) {
  let isIn = false;
  for (let i = 0, j = outline.x.length - 1; i < outline.x.length; j = i++) {
    const [x0, y0, x1, y1] = [outline.x[i], outline.y[i], outline.x[j], outline.y[j]];
    if (y0 > y !== y1 > y && x < x0 + ((x1 - x0) * (y - y0)) / (y1 - y0)) isIn = !isIn;
  }
  return isIn;
}

/** The marks outlast the tab, where the browser allows it. They are kept by the cells' ids, for any report of these cells. */
const keptMarks = {
  key: `stmn marks ${data.domains?.fingerprint}`,
  read(ids) {
    try {
      const marks = JSON.parse(localStorage.getItem(this.key));
      if (!marks) return null;
      const cellOfId = new Map(marks.length ? ids.map((id, cell) => [id, cell]) : []);
      const found = (own) => own.filter((id) => cellOfId.has(id)).map((id) => cellOfId.get(id));
      return marks.map(({ name, own }) => ({ name, cells: found(own) })).filter(({ cells }) => cells.length);
    } catch {
      return null;
    }
  },
  write(marks, ids) {
    const stored = marks.map(({ name, cells }) => ({ name, own: cells.map((cell) => ids[cell]) }));
    try {
      localStorage.setItem(this.key, JSON.stringify(stored));
    } catch {
      // The marks are still on the page.
    }
  },
};

/** The rows of a table with commas between its fields, without the apostrophes that `downloadCsv` adds. */
function readCsv(text) {
  const rows = [[]];
  for (const [, quoted, plain, end] of text.trimEnd().matchAll(/(?:"((?:[^"]|"")*)"|([^,\r\n]*))(,|\r?\n|$)/g)) {
    rows.at(-1).push((quoted?.replaceAll('""', '"') ?? plain).replace(/^'(?=\s*[=+\-@])/, "").trim());
    if (!end) break;
    if (end !== ",") rows.push([]);
  }
  return rows;
}

/** A mark for each name, from pairs of a cell and its name. */
function marksOf(pairs) {
  const cellsOf = new Map();
  for (const [cell, name] of pairs) (cellsOf.get(name) ?? cellsOf.set(name, []).get(name)).push(cell);
  return [...cellsOf].map(([name, cells]) => ({ name, cells }));
}

function setUpMarking(map, drawDomains) {
  const { colors, codes, confidence, ids, guide } = data.domains; // an id is null if it had no room in the page
  const [panel, toggle, list] = [byId("marking"), byId("mark"), byId("marks")];
  const guided = () => range(nCells).filter((cell) => ids[cell] !== null && guide.codes[cell] < guide.names.length);
  const marks =
    keptMarks.read(ids) ?? (guide ? marksOf(guided().map((cell) => [cell, guide.names[guide.codes[cell]]])) : []);
  const regionNames = () => [...new Set(marks.map(({ name }) => name))];
  const colorOfRegion = (name) => data.palette[regionNames().indexOf(name) % data.palette.length];
  /** A cell that was drawn round twice belongs to the smaller mark, so that one region may lie inside another. */
  const markOfCells = () =>
    new Map(
      marks
        .toSorted((a, b) => b.cells.length - a.cells.length)
        .flatMap((mark) => mark.cells.map((cell) => [cell, mark])),
    );
  const namedCells = () => new Map([...markOfCells()].map(([cell, { name }]) => [cell, name]));

  async function load(file) {
    const cellOfId = new Map(ids.map((id, cell) => [id, cell]));
    const rows = readCsv(await file.text()).filter(([id, name], place) => name && (place || cellOfId.has(id)));
    const known = rows.filter(([id]) => cellOfId.has(id));
    marks.push(...marksOf(known.map(([id, name]) => [cellOfId.get(id), name])));
    save(drawList);
    if (known.length && known.length === rows.length) return;
    byId("mark-count").textContent = known.length
      ? `${whole(rows.length - known.length)} of the file's ${plural(rows.length, "cell")} are not on this map.`
      : `The file names no cell of this map. It needs ids such as ${ids[0]} in its first column, and names in its second.`;
  }

  /** Keep the marks after a change, and draw them. */
  function save(draw) {
    keptMarks.write(marks, ids);
    draw();
  }

  function add(outline) {
    const cells = [];
    map.forEachCell((cell, x, y) => ids[cell] !== null && isInside(x, y, outline) && cells.push(cell));
    if (!cells.length) return map.redraw();
    const names = range(marks.length + 1).map((number) => `Region ${number + 1}`);
    marks.push({ name: names.find((name) => !regionNames().includes(name)), cells });
    save(drawList);
    const input = list.lastChild.querySelector("input");
    input.focus({ preventScroll: true });
    input.select();
    list.scrollTop = list.scrollHeight;
  }

  function drawList() {
    const sizes = new Map();
    for (const mark of markOfCells().values()) sizes.set(mark, (sizes.get(mark) ?? 0) + 1);
    const rows = marks.map((mark) => {
      const input = element("input", { type: "text", value: mark.name, ariaLabel: "The name of the region" });
      input.setAttribute("list", "region-names");
      input.oninput = () => {
        mark.name = input.value.trim();
        save(update);
      };
      const remove = () => {
        marks.splice(marks.indexOf(mark), 1);
        save(drawList);
      };
      const size = element("span", { className: "small" }, plural(sizes.get(mark) ?? 0, "cell"));
      return element("div", { className: "controls" }, swatch(), input, size, link(remove, "Remove"));
    });
    byId("region-names").replaceChildren(...regionNames().map((name) => option(name)));
    refill(list, ...rows);
    update();
  }

  function update() {
    const named = namedCells();
    marks.forEach(({ name }, row) => (list.children[row].firstChild.style.background = colorOfRegion(name)));
    const lacksName = regionNames().includes("");
    byId("download-guide").disabled = !marks.length || lacksName;
    byId("mark-count").textContent = lacksName
      ? "Every mark needs a name."
      : `${plural(named.size, "cell")} in ${plural(new Set(named.values()).size, "region")}`;
    drawMap();
  }

  function drawMap() {
    if (panel.hidden) return drawDomains();
    const named = namedCells();
    const entries = regionNames().map((label) => ({ label, color: colorOfRegion(label), listedBeside: true }));
    const colorOfName = new Map(entries.map(({ label, color }) => [label, color]));
    const greys = range(101).map((sure) => rampColor(["#6b7480", "#f1f2f4"], sure / 100));
    const tints = colors.map((color) => rampColor([color, "#ffffff"], 0.72));
    const showsDoubt = byId("show-doubt")?.checked;
    const behind = (cell) => (showsDoubt ? greys[confidence[cell]] : tints[codes[cell]]);
    map.show("Marked regions", {
      colorOf: (cell) => colorOfName.get(named.get(cell)) ?? behind(cell),
      textOf: (cell) => named.has(cell) && `Marked as ${named.get(cell)}`,
      key: {
        entries,
        ramp: showsDoubt && { colors: greys, low: "0%", high: "100%", unit: "confidence in the domain" },
      },
    });
  }

  function setDrawing(isDrawing) {
    press(byId("drag-draws"), isDrawing);
    press(byId("drag-zooms"), !isDrawing);
    map.onLasso = isDrawing ? add : null;
    map.redraw();
  }

  toggle.onclick = () => {
    panel.hidden = !panel.hidden;
    byId("domain-panel").hidden = !panel.hidden;
    press(toggle, !panel.hidden);
    setDrawing(!panel.hidden);
    drawList();
  };
  byId("drag-draws").onclick = () => setDrawing(true);
  byId("drag-zooms").onclick = () => setDrawing(false);
  byId("show-doubt")?.addEventListener("input", drawMap);
  byId("guide-name").textContent = fileName("guide", "csv");
  byId("load-guide").onclick = () => byId("guide-file").click();
  byId("guide-file").onchange = ({ target }) =>
    target.files.length && load(target.files[0]).then(() => (target.value = ""));
  byId("download-guide").onclick = () => {
    const sampleOf = (cell) => (samples.length > 1 ? [samples[sampleOfCell[cell]].name] : []);
    const rows = [...namedCells()].map(([cell, name]) => [ids[cell], name, ...sampleOf(cell)]);
    downloadCsv([["Barcode", "Region", "Sample"].slice(0, rows[0].length), ...rows], fileName("guide", "csv"));
  };
  watch(["domain"], drawMap);
}
