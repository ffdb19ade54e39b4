// The programs, or in their absence the modules: a list with a small map of each, and all about the chosen one.

const supportText = ({ support }) => support && `${support.filter(([, has]) => has).length} of ${support.length}`;

function programButton(program, number) {
  const size = [
    plural(program.genes.length, "gene"),
    program.support?.length > 1 && `in ${supportText(program)}`,
  ].filter(Boolean);
  return element(
    "button",
    { className: "program", onclick: () => choose({ program: number }) },
    element("canvas", { width: 192, height: 128 }),
    element("span", {}, geneNames(program.genes.slice(0, 3))),
    element(
      "span",
      { className: "small" },
      size.join(", "),
      program.caution && element("span", { className: "warning" }, "caution"),
    ),
  );
}

function programGenes(program) {
  const MOST_SHOWN = 30;
  const within = scopeOf(program.cell_type);
  const links = program.genes.map((gene, place) => {
    const button = Object.assign(geneLink(gene, { within }), { title: `Weight ${decimal(program.weights[place])}` });
    if (program.weights[place] < 0) button.append(" ↓");
    return button;
  });
  const rest = links.splice(MOST_SHOWN);
  const rows = program.genes.map((gene, place) => [data.genes[gene], program.weights[place]]);
  const save = link(() => downloadCsv([["Gene", "Weight"], ...rows], fileName(program.name, "csv")), "Download CSV");
  const key = `The strongest come first.${program.weights.some((weight) => weight < 0) ? " ↓ falls as the score rises." : ""} `;
  const more = rest.length && element("details", {}, element("summary", {}, `${whole(rest.length)} more`), ...rest);
  return factList(
    plural(program.genes.length, "gene"),
    [],
    element("div", { id: "program-genes" }, ...links, more),
    smallPrint(key, save),
  );
}

/** How far a program can be trusted. */
function programEvidence({ support, q_value, spatial_share, match, carried_by }) {
  const named = (wanted) => support.filter(([, has]) => has === wanted).map(([name]) => name);
  const facts = [
    match && ["Resembles", `${match.name} (q ${qValue(match.q_value)})`],
    carried_by && ["Carried by", carried_by],
    support?.length > 1 && [
      "Found in",
      `${supportText({ support })} replicates`,
      named(true).length && `: ${firstFew(named(true), 12)}`,
    ],
    support?.length > 1 && named(false).length && [unsure("Not in"), unsure(firstFew(named(false), 12))],
    support?.length === 1 && ["Found in", "the one replicate, so it may not hold in another"],
    Number.isFinite(spatial_share) && [
      "Spatial",
      `${percent(spatial_share)} of its variation is shared with nearby cells`,
    ],
    Number.isFinite(q_value) && ["q-value", qValue(q_value)],
  ].filter(Boolean);
  return facts.length && factList("Evidence", facts);
}

function setUpPrograms() {
  const [map, list, panel] = [new TissueMap(byId("program-map")), byId("program-list"), byId("program-facts")];
  const buttons = data.programs.map(programButton);
  for (const { cell_type, reason } of data.program_search) {
    const own = buttons.filter((_, number) => data.programs[number].cell_type === cell_type);
    const absence = smallPrint(reason ? `Not tested, as ${reason}.` : "None was found.");
    list.append(element("h4", {}, scopeName(cell_type)), ...(own.length ? own : [absence]));
  }

  // There may be hundreds, so each is painted when it comes into sight.
  const painter = new IntersectionObserver(
    (entries) => {
      for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
        const [canvas, { colorOf }] = [
          target.firstChild,
          programMap(data.programs[buttons.indexOf(target)], state.centered),
        ];
        const tiles = arrangeSamples(canvas.width, canvas.height, { isBare: true });
        if (colorOf)
          paint(canvas, tiles, colorOf, { left: 0, top: 0, zoom: 1 }, { mostCells: 15_000, hasImages: false });
        painter.unobserve(target);
      }
    },
    { root: list, rootMargin: "300px" },
  );
  follow(["sample", "tilt", "turn", "cut", "centered"], () => buttons.forEach((button) => painter.observe(button)));

  follow(["program", "centered"], () => {
    const program = data.programs[state.program];
    markChosen(list, buttons, state.program);
    byId("program-name").textContent = program.name;
    map.show(program.name, programMap(program, state.centered));
    const changes = whatChanges(data.genes.length + state.program, program.cell_type);
    refill(
      panel,
      caution(program.caution && `Caution: ${program.caution}.`),
      programGenes(program),
      programEvidence(program),
      ...changes,
    );
    panel.scrollTop = 0;
  });
}
