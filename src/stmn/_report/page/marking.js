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

/** The marks of this tab outlast a reload, where the browser allows it. They are kept by the cells' ids. */
const keptMarks = {
  key: `stmn marks ${location.pathname}`,
  read(ids) {
    try {
      const marks = JSON.parse(sessionStorage.getItem(this.key) ?? "[]");
      const cellOfId = new Map(marks.length ? ids.map((id, cell) => [id, cell]) : []);
      const found = (own) => own.filter((id) => cellOfId.has(id)).map((id) => cellOfId.get(id));
      return marks.map(({ name, own }) => ({ name, cells: found(own) })).filter(({ cells }) => cells.length);
    } catch {
      return [];
    }
  },
  write(marks, ids) {
    const stored = marks.map(({ name, cells }) => ({ name, own: cells.map((cell) => ids[cell]) }));
    try {
      sessionStorage.setItem(this.key, JSON.stringify(stored));
    } catch {
      // The marks are still on the page.
    }
  },
};

function setUpMarking(map, drawDomains) {
  const { colors, codes, confidence, ids: packedIds } = data.domains;
  const [panel, toggle, list] = [byId("marking"), byId("mark"), byId("marks")];
  const ids = JSON.parse(new TextDecoder().decode(packedIds)); // null for a cell whose id had no room in the page
  const marks = keptMarks.read(ids);
  const regionNames = () => [...new Set(marks.map(({ name }) => name))];
  const colorOfRegion = (name) => data.palette[regionNames().indexOf(name) % data.palette.length];
  /** A cell that was drawn round twice has the later name. */
  const namedCells = () => new Map(marks.flatMap(({ name, cells }) => cells.map((cell) => [cell, name])));

  function add(outline) {
    const cells = [];
    map.forEachCell((cell, x, y) => ids[cell] !== null && isInside(x, y, outline) && cells.push(cell));
    if (!cells.length) return map.redraw();
    const names = range(marks.length + 1).map((number) => `Region ${number + 1}`);
    marks.push({ name: names.find((name) => !regionNames().includes(name)), cells });
    drawList();
    const input = list.lastChild.querySelector("input");
    input.focus({ preventScroll: true });
    input.select();
    list.scrollTop = list.scrollHeight;
  }

  function drawList() {
    const rows = marks.map((mark) => {
      const input = element("input", { type: "text", value: mark.name, ariaLabel: "The name of the region" });
      input.setAttribute("list", "region-names");
      input.oninput = () => {
        mark.name = input.value.trim();
        update();
      };
      const remove = () => {
        marks.splice(marks.indexOf(mark), 1);
        drawList();
      };
      const size = element("span", { className: "small" }, plural(mark.cells.length, "cell"));
      return element("div", { className: "controls" }, swatch(), input, size, link(remove, "Remove"));
    });
    byId("region-names").replaceChildren(...regionNames().map((name) => option(name)));
    refill(list, ...rows);
    update();
  }

  function update() {
    keptMarks.write(marks, ids);
    marks.forEach(({ name }, row) => (list.children[row].firstChild.style.background = colorOfRegion(name)));
    const lacksName = regionNames().includes("");
    byId("download-guide").disabled = !marks.length || lacksName;
    byId("mark-count").textContent = lacksName
      ? "Every mark needs a name."
      : `${plural(namedCells().size, "cell")} in ${plural(regionNames().length, "region")}`;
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
      key: { entries, ramp: showsDoubt && { colors: greys, low: "0%", high: "100%", unit: "confidence in the domain" } },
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
  byId("download-guide").onclick = () => {
    const sampleOf = (cell) => (samples.length > 1 ? [samples[sampleOfCell[cell]].name] : []);
    const rows = [...namedCells()].map(([cell, name]) => [ids[cell], name, ...sampleOf(cell)]);
    downloadCsv([["Barcode", "Region", "Sample"].slice(0, rows[0].length), ...rows], "guide.csv");
  };
  watch(["domain"], drawMap);
}
