// The cell types with their spill-over, and the types' shares in spots.

function setUpCellTypes(types) {
  const ownColumn = numberColumn(
    "Own",
    (row) => row.own,
    percent,
    "The share of its molecules here that is no spill-over",
  );

  function more(type) {
    const [spillover, within] = [types.spillover?.[type], scopeOf(types.names[type])];
    const { programs, fitted } = networks[within];
    const sources = spillover?.sources.map(([name, share]) => `${name} (${percent(share)})`).join(", ");
    const note = smallPrint(
      spillover &&
        `${percent(spillover.share)} of its molecules are not its own${sources && `, most from ${sources}`}. `,
      programs.length && link(() => showProgram(programs[0]), `See its ${plural(programs.length, data.program_noun)}.`),
      " ",
      fitted.size && link(() => choose({ within, gene: null }, { part: "network" }), "See its network."),
    );
    return { columns: spillover ? [ownColumn] : [], note, within };
  }
  setUpLabels(types, { id: "type", field: "type", title: "Cell types", nameOf: typeName, more });
}

function setUpShares({ names, colors, means, largest, maps, groups }) {
  addField("share", namedField(names));
  const toggle = (type) => choose({ share: type === state.share ? null : type });
  const onClick = (cell) => state.share === null && largest[cell] < names.length && toggle(largest[cell]);
  const [map, list] = [new TissueMap(byId("share-map"), { onClick }), byId("share-list")];
  const valuesOf = (type) =>
    valueMap([maps], type, { name: names[type], unit: "of the spot's molecules", format: percent });
  const [all, entries] = [
    range(names.length).map(valuesOf),
    names.map((label, type) => ({ label, color: colors[type] })),
  ];
  const buttons = names.map((name, type) =>
    element(
      "button",
      { className: "label type", onclick: () => toggle(type) },
      swatch(colors[type]),
      element("span", {}, name),
      element("span", { className: "share" }, percent(means[type])),
      intervalBar(means[type], 0, means[type], 0, Math.max(...means)),
    ),
  );
  list.append(...buttons);
  byId("share-largest").onclick = () => choose({ share: null });

  function largestShares(cell) {
    const shares = all.map(({ levelOf, valueAt }, type) => [valueAt(levelOf(cell)), type]).sort((a, b) => b[0] - a[0]);
    return (
      largest[cell] < names.length &&
      shares
        .slice(0, 4)
        .filter(([share]) => share >= 0.02)
        .map(([, type]) => all[type].textOf(cell))
        .join("\n")
    );
  }

  follow(["share"], () => {
    markChosen(list, buttons, state.share);
    press(byId("share-largest"), state.share === null);
    const title = (byId("share-name").textContent =
      state.share === null ? "The largest share of each spot" : `Share of ${names[state.share]}`);
    const key = { entries: entries.map((entry) => ({ ...entry, listedBeside: true })) };
    map.show(title, all[state.share] ?? { colorOf: (cell) => colors[largest[cell]], textOf: largestShares, key });
  });
  const labels = groups.map(({ kind, name }) => (kind === "domain" ? domainName(name) : name));
  if (groups.length)
    setUpBars(
      byId("share-bars"),
      "Shares of the types",
      labels,
      entries,
      groups.map((group) => group.means),
    );
}
