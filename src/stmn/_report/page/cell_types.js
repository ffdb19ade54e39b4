// The cell types with their spill-over, and the effects of neighbours.

const typeName = (name) => withNoun("Type", name);

function setUpCellTypes(types) {
  const ownColumn = numberColumn("Own", (row) => row.own, percent, "The share of its molecules here that is no spill-over");

  function more(type) {
    const spillover = types.spillover?.[type];
    const within = networks.findIndex(({ cell_type }) => cell_type === types.names[type]);
    const sources = spillover?.sources.map(([name, share]) => `${name} (${percent(share)})`).join(", ");
    const note = smallPrint(
      spillover && `${percent(spillover.share)} of its molecules are not its own${sources && `, most from ${sources}`}. `,
      within >= 0 && link(() => choose({ within, gene: null }, { part: "network" }), "See its network."),
    );
    return { columns: spillover ? [ownColumn] : [], note };
  }
  setUpLabels(types, { id: "type", field: "type", title: "Cell types", nameOf: typeName, more });
}

function setUpEffects({ rows }, types) {
  const map = new TissueMap(byId("effect-map"));
  const response = (row) => (row.gene < 0 ? row.name : data.genes[row.gene]);
  const within = (row) => Math.max(networks.findIndex(({ cell_type }) => cell_type === row.cell_type), 0);
  const showResponse = (row) =>
    row.gene < 0
      ? link(() => choose({ within: within(row), module: row.name.replace("module ", "") }, { part: "modules" }), row.name)
      : geneLink(row.gene, { within: within(row) });
  const columns = [
    { title: "In", value: (row) => row.cell_type },
    { title: "Gene", value: response, show: showResponse },
    { title: "Near", value: (row) => row.neighbor },
    numberColumn("Effect", (row) => row.effect, decimal, "log2 fold change, or standard deviations of a module's score"),
    intervalColumn(rows, (row) => row.effect),
    qColumn,
  ];
  const onRow = (row) => choose({ effect: rows.indexOf(row) });
  new Table(byId("effect-table"), columns, { pageSize: 15, fileName: "neighbor_effects.csv", onRow }).setRows(rows);

  // It shows the two types and not the gene, whose measured values would include the spill-over.
  follow(["effect"], () => {
    const row = rows[Math.floor(state.effect)];
    const entries = [row.cell_type, row.neighbor].map((name, side) => ({ label: name, color: GROUP_MARKERS[side].color }));
    const colors = (types?.names ?? []).map((name) => entries.find(({ label }) => label === name)?.color ?? null);
    const title = `${response(row)} is ${row.effect > 0 ? "higher" : "lower"} in ${row.cell_type} near ${row.neighbor}`;
    byId("effect-name").textContent = title;
    map.show(`${row.cell_type} and ${row.neighbor}`, { colorOf: (cell) => colors[types?.codes[cell]] ?? null, key: { entries } });
  });
}
