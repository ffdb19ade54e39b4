// Two genes side by side: their maps, what was found about them, and how one goes with the other.

const pairName = (genes) => genes.map((gene) => data.genes[gene]).join(" and ");
const showPair = ([gene1, gene2], changes = {}) => choose({ gene1, gene2, ...changes });

/** A button for those who do not click the row. */
const pairColumn = (genesOf, changes) => ({
  title: "",
  show: (row) =>
    Object.assign(
      link(() => showPair(genesOf(row), changes), "Maps"),
      { title: pairName(genesOf(row)) },
    ),
});

function describePair([first, second]) {
  const { edges, fitted } = network();
  const edge = edges.find((own) => touches(own, first) && touches(own, second));
  const partner =
    coexpressedWith(first).find((row) => row.partner === second) ??
    coexpressedWith(second).find((row) => row.partner === first);
  const unfitted = [first, second].find((gene) => !fitted.has(gene));
  const qText = ({ q_value }) => `q ${q_value <= 1e-99 ? "" : "= "}${qValue(q_value)}`;
  const sentences = [];
  if (edge) {
    const [size, lower, upper] = [edge.partial_correlation, edge.lower, edge.upper].map((r) => decimal(r, 3));
    const relation = edge.partial_correlation > 0 ? "they rise and fall together" : "one falls as the other rises";
    const lead =
      edge.q_value <= data.fdr ? `Beyond space and the other genes, ${relation}` : "The edge is not significant";
    sentences.push(
      `${lead}: partial correlation ${size} (95% interval ${lower} to ${upper}, ${qText(edge)}).`,
      edge.direct === 0 && "It may be a path through a third gene that is counted poorly.",
      "n_cells" in edge && `Both are detected in ${plural(edge.n_cells, "cell")}.`,
    );
  } else {
    sentences.push(unfitted === undefined ? whyNoEdge([], " between them") : whyNotFitted(unfitted));
  }
  const correlation = edge ? decimal(edge.unshrunken_correlation, 3) : partner && decimal(partner.correlation);
  if (correlation)
    sentences.push(
      `With space alone taken out, their correlation is ${correlation}${partner ? ` (${qText(partner)})` : ""}.`,
    );
  return sentences.filter(Boolean).join(" ");
}

/** The cells in up to eight groups by the first value, each with its size and its means of both values. */
function groupMeans([first, second], cells) {
  const [N_GROUPS, FEWEST_CELLS] = [8, 10];
  const byLevel = [];
  for (const cell of cells) (byLevel[first.levelOf(cell)] ??= []).push(cell);
  // Most cells have none of a gene, so the groups share out the rest.
  const least = Math.max((cells.length - (byLevel[0]?.length ?? 0)) / N_GROUPS, FEWEST_CELLS);
  const groups = [];
  byLevel.forEach((own) => {
    if (!groups.length || groups.at(-1).length >= least) groups.push(own);
    else groups.push(groups.pop().concat(own));
  });
  if (groups.length > 1 && groups.at(-1).length < FEWEST_CELLS) groups.push(groups.pop().concat(groups.pop()));
  const mean = ({ levelOf, valueAt }, own) => total(own.map((cell) => valueAt(levelOf(cell)))) / own.length;
  return groups.map((own) => ({ size: own.length, x: mean(first, own), y: mean(second, own) }));
}

function drawRelation(div, genes, maps) {
  const cells = range(nCells).filter(isOfType(network().cell_type));
  const groups = maps.every((map) => map.levelOf) ? groupMeans(maps, cells) : [];
  const trace = {
    mode: "lines+markers",
    x: groups.map(({ x }) => x),
    y: groups.map(({ y }) => y),
    text: groups.map(({ size }) => plural(size, "cell")),
    hoverinfo: "text",
    line: { color: NEUTRAL },
    marker: { color: INK, size: 8 },
  };
  const axis = (text) => ({ title: { text: plotText(text) }, fixedrange: true, rangemode: "tozero", zeroline: false });
  const [xaxis, yaxis] = [axis(data.genes[genes[0]]), axis(`Mean of ${data.genes[genes[1]]}`)];
  plot(div, [trace], { xaxis, yaxis, margin: { l: 60, r: 20, t: 20, b: 50 } });
}

function setUpPair() {
  const [dialog, relation] = [byId("pair"), byId("pair-relation")];
  const maps = [1, 2].map(
    (side) => new TissueMap(byId(`pair-map-${side}`), { field: "pair-zoom", resetBy: ["gene1", "gene2"] }),
  );
  const genes = () => [state.gene1, state.gene2];
  const key = { note: "As measured, with space and other genes left in." };
  const save = saveButton(() => ({ figure: relation, title: pairName(genes()) + inCellType(), key }));
  relation.after(underFigure(element("span", { className: "key" }, key.note), save));

  const close = () => choose({ gene1: null, gene2: null });
  byId("close-pair").onclick = close;
  dialog.addEventListener("close", () => !dialog.open && state.gene1 !== null && close()); // by Escape
  dialog.addEventListener("mousedown", (event) => event.target === dialog && close()); // beside it

  follow(["gene1", "gene2", "within"], () => {
    if (genes().includes(null)) return dialog.close();
    if (!dialog.open) dialog.showModal();
    const values = genes().map((gene) => geneMap(gene, network().cell_type));
    byId("pair-name").textContent = pairName(genes()) + inCellType();
    byId("pair-text").textContent = describePair(genes());
    genes().forEach((gene, side) => {
      byId(`pair-gene-${side + 1}`).replaceChildren(geneLink(gene, { within: state.within }));
      maps[side].show(data.genes[gene] + inCellType(), values[side]);
    });
    drawRelation(relation, genes(), values);
  });
}
