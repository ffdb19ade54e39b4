// The panel of one gene: its map, its edges, and what is co-expressed with it.

/** Whether a cell is among those that the chosen network was fitted to. */
function isInNetwork() {
  const type = data.cell_types?.names.indexOf(network().cell_type) ?? -1;
  return type < 0 ? () => true : (cell) => data.cell_types.codes[cell] === type;
}

/** The gene's edges that pass the filters, with their intervals. */
function networkPartners(gene) {
  if (!network().fitted.has(gene)) return [smallPrint(whyNotFitted(gene))];
  const all = network().edges.filter((edge) => touches(edge, gene));
  const own = all.filter(passes);
  const digits = own.length && sizeOf(own.at(-1)) < 0.05 ? 3 : 2;
  const sizeText = (value) => decimal(value, digits);
  const pairOf = (edge) => [gene, partnerIn(edge, gene)];
  const columns = [
    geneColumn("Partner", (edge) => partnerIn(edge, gene)),
    numberColumn("Partial r", (edge) => edge.partial_correlation, sizeText, "With space and all other genes taken out"),
    intervalColumn(own, (edge) => edge.partial_correlation),
    { title: "95% interval", show: (edge) => `${sizeText(edge.lower)} to ${sizeText(edge.upper)}`, isNumber: true },
    qColumn,
    network().has("direct") && directColumn,
    pairColumn(pairOf),
  ].filter(Boolean);
  const options = { pageSize: 100, empty: whyNoEdge(all, ""), onRow: (edge) => showPair(pairOf(edge)) };
  return [
    element("h4", {}, `${plural(own.length, "edge")} in the network${inCellType()}`),
    new Table(element("div"), columns, options).setRows(own).container,
  ];
}

/** The genes that are co-expressed with this one in the cells of the chosen network, the surest first. */
function coexpressedWith(gene) {
  if (!network().partners) return [];
  const { counts, partner, percent_correlation, centi_log_q } = network().partners;
  const start = total(counts.subarray(0, gene));
  return range(counts[gene]).map((row) => ({
    partner: partner[start + row],
    correlation: percent_correlation[start + row] / 100,
    q_value: 10 ** (-centi_log_q[start + row] / 100),
  }));
}

function coexpressionPartners(gene) {
  const all = coexpressedWith(gene);
  const rows = all.filter((row) => row.q_value <= state.fdr);
  const isCut = rows.length === all.length && rows.length === network().partners.most;
  const pairOf = (row) => [gene, row.partner];
  const columns = [
    geneColumn("Co-expressed gene", (row) => row.partner),
    numberColumn("Correlation", (row) => row.correlation, decimal, "With space taken out, but not the other genes"),
    qColumn,
    pairColumn(pairOf),
  ];
  const level = `q ≤ ${qLevel(state.fdr)}`;
  const empty = `None has ${level}.${all.length ? ` A looser q-value would let ${whole(all.length)} through.` : ""}`;
  const table = new Table(element("div"), columns, { empty, onRow: (row) => showPair(pairOf(row)) });
  return [
    element("h4", {}, `${isCut ? "The surest " : ""}${plural(rows.length, "co-expressed gene")} at ${level}`),
    smallPrint("These are sought among all genes, and are not edges: other genes may explain the link."),
    table.setRows(rows).container,
  ];
}

function setUpGenePanel() {
  const [map, panel] = [new TissueMap(byId("gene-map")), byId("partners")];

  follow(["gene", "within"], () => {
    const gene = shownGene();
    const module = network().moduleOf.get(gene);
    byId("gene-name").textContent = data.genes[gene] + inCellType();
    refill(byId("gene-module"), module && link(() => showModule(module), swatch(module.color), moduleName(module)));
    map.show(data.genes[gene] + inCellType(), geneMap(gene, isInNetwork()));
  });

  follow(["gene", ...FILTERS], () => {
    const parts = [
      ...(networks.length ? networkPartners(shownGene()) : []),
      ...(network().partners ? coexpressionPartners(shownGene()) : []),
    ];
    refill(panel, ...parts);
    Object.assign(panel, { hidden: !parts.length, scrollTop: 0 });
  });
}
