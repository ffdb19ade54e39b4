// Beside the picture of the network: one gene's map, its edges, and what is co-expressed with it.

/** A link that chooses a partner, and stays beside the picture. */
const partnerColumn = (title, geneOf) => ({
  ...geneColumn(title, geneOf),
  show: (row) => geneLink(geneOf(row), { within: state.within, part: null }),
});

/** The gene's edges that pass the filters, with their intervals. */
function networkPartners(gene) {
  if (!network().fitted.has(gene)) return [smallPrint(whyNotFitted(gene))];
  const all = network().edges.filter((edge) => touches(edge, gene));
  const own = all.filter(passes);
  const digits = own.length && sizeOf(own.at(-1)) < 0.05 ? 3 : 2;
  const sizeText = (value) => decimal(value, digits);
  const pairOf = (edge) => [gene, partnerIn(edge, gene)];
  const columns = [
    partnerColumn("Partner", (edge) => partnerIn(edge, gene)),
    numberColumn("Partial r", (edge) => edge.partial_correlation, sizeText, "With space and all other genes taken out"),
    intervalColumn(own, (edge) => edge.partial_correlation),
    ...limitColumns(sizeText),
    qColumn,
    network().has("direct") && directColumn,
    pairColumn(pairOf),
  ];
  const onRow = (edge) => showPair(pairOf(edge));
  const options = {
    pageSize: 100,
    resetBy: ["gene", ...FILTERS],
    empty: whyNoEdge(all, ` of ${data.genes[gene]}`),
    onRow,
  };
  return [
    element("h4", {}, `${plural(own.length, "edge")} in the network${inCellType()}`),
    own.length && cutNote() && smallPrint(cutNote()),
    new Table("partners", element("div"), columns, options).setRows(own).container,
  ];
}

/** The genes that are co-expressed with this one in the cells of a network, the surest first. */
function coexpressedWith(gene, { partners } = network()) {
  if (!partners) return [];
  const { counts, partner, percent_correlation, centi_log_q } = partners;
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
    partnerColumn("Co-expressed gene", (row) => row.partner),
    numberColumn("Correlation", (row) => row.correlation, decimal, "With space taken out, but not the other genes"),
    qColumn,
    pairColumn(pairOf),
  ];
  const level = `q ≤ ${qLevel(state.fdr)}`;
  const empty = `None has ${level}.${all.length ? ` A looser q-value would let ${whole(all.length)} through.` : ""}`;
  const table = new Table("coexpressed", element("div"), columns, { empty, onRow: (row) => showPair(pairOf(row)) });
  return [
    element("h4", {}, `${isCut ? "The surest " : ""}${plural(rows.length, "co-expressed gene")} at ${level}`),
    smallPrint("These are sought among all genes, and are not edges: other genes may explain the link."),
    table.setRows(rows).container,
  ];
}

function setUpPartners() {
  const [map, panel] = [new TissueMap(byId("partner-map")), byId("partners")];
  byId("to-gene").onclick = () => showGene(shownGene(), { within: state.within });

  follow(["gene", "within"], () => {
    const title = (byId("partner-name").textContent = data.genes[shownGene()] + inCellType());
    map.show(title, geneMap(shownGene(), network().cell_type));
  });
  follow(["gene", ...FILTERS], () => {
    refill(panel, ...networkPartners(shownGene()), ...(network().partners ? coexpressionPartners(shownGene()) : []));
    panel.scrollTop = 0;
  });
}
