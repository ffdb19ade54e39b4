// Labels of the cells, which are domains or cell types: their map, their list and their markers.

/**
 * Fill the part of the page whose elements' ids start with `id`. `field` holds the chosen label, `nameOf` shows one, and
 * `more(label)` gives further `columns` for its markers and a `note` above them. It returns the map, and a function
 * that colours it by the labels again.
 */
function setUpLabels({ names, colors, counts, codes, markers }, { id, field, title, nameOf, more = () => ({}) }) {
  const UNLABELLED = "#d9d9d9";
  const [list, markerPanel] = [byId(`${id}-list`), byId(`${id}-markers`)];
  const toggle = (label) => choose({ [field]: label === state[field] ? null : label });
  const map = new TissueMap(byId(`${id}-map`), { onClick: (cell) => codes[cell] < names.length && toggle(codes[cell]) });

  const shares = names.map(() => element("span", { className: "share" }));
  const buttons = names.map((name, label) =>
    element(
      "button",
      { className: `label ${id}`, onclick: () => toggle(label) },
      swatch(colors[label]),
      element("span", {}, nameOf(name)),
      shares[label],
      element("span", { className: "small" }, geneNames(markers[label].slice(0, 4).map(({ gene }) => gene))),
    ),
  );
  list.append(...buttons);

  function drawShares() {
    const rows = state.sample < 0 ? counts : [counts[state.sample]];
    const nAll = total(rows.map(total));
    buttons.forEach((button, label) => {
      const size = total(rows.map((row) => row[label]));
      button.title = plural(size, "cell");
      shares[label].textContent = percent(size / nAll);
    });
  }

  function markChosen() {
    buttons.forEach((button, label) => press(button, label === state[field]));
    if (state[field] === null) return;
    const [own, frame] = [buttons[state[field]], list].map((node) => node.getBoundingClientRect());
    list.scrollTop += Math.max(own.bottom - frame.bottom, 0) + Math.min(own.top - frame.top, 0);
  }

  function drawMarkers() {
    const label = state[field] ?? 0;
    const [rows, { columns = [], note }] = [markers[label], more(label)];
    const table = new Table(
      element("div"),
      [
        geneColumn("Gene", (row) => row.gene),
        numberColumn("Effect", (row) => row.effect, decimal, "The difference of the means, in standard deviations"),
        { title: "", show: ({ effect }) => intervalBar(effect, 0, effect, 0, rows[0].effect) },
        numberColumn("Inside", (row) => row.inside, percent, "The share of these cells in which it was detected"),
        numberColumn("Outside", (row) => row.outside, percent, "The share of the other cells in which it was detected"),
        ...columns,
      ],
      { empty: "No gene is higher here than elsewhere." },
    );
    const heading = element("h3", {}, swatch(colors[label]), `Markers of ${nameOf(names[label])}`);
    const showAll = state[field] !== null && link(() => toggle(label), `Show all ${title.toLowerCase()}`);
    const others = `all other cells${samples.length > 1 ? " of all samples" : ""}`;
    refill(
      markerPanel,
      element("div", { className: "controls" }, heading, showAll),
      note,
      table.setRows(rows).container,
      smallPrint(`Effect is Cohen's d against ${others}. Inside and outside: the share of cells with the gene.`),
    );
    markerPanel.scrollTop = 0;
  }

  function drawMap() {
    const chosen = state[field];
    const shown = [...colors, UNLABELLED].map((color, label) => (chosen === null || label === chosen ? color : null));
    const entries = [...names.map(nameOf), ...(counts.some((row) => row.at(-1)) ? ["No label"] : [])]
      .map((label, place) => ({ label, color: shown[place], listedBeside: true }))
      .filter(({ color }) => color);
    const note = element("span", {}, "Drag to zoom, and double-click for the whole tissue.");
    map.show(chosen === null ? title : nameOf(names[chosen]), { colorOf: (cell) => shown[codes[cell]], key: { entries } });
    map.keyElement.append(note);
  }

  follow(["sample"], drawShares);
  for (const draw of [markChosen, drawMarkers, drawMap]) follow([field], draw);
  return { map, drawMap };
}

function setUpDomains(domains) {
  const { map, drawMap } = setUpLabels(domains, { id: "domain", field: "domain", title: "Domains", nameOf: domainName });
  setUpMarking(map, drawMap);

  const div = byId("composition");
  if (!div) return;
  const entries = domains.names.map((name, domain) => ({ label: domainName(name), color: domains.colors[domain] }));
  const save = saveButton(() => ({ figure: div, title: "Domains in each sample", key: { entries } }));
  div.after(underFigure(element("span", { className: "key" }, ...keyElements({ entries })), save));
  div.parentElement.addEventListener("toggle", () => {
    const traces = entries.map(({ label, color }, domain) => ({
      type: "bar",
      orientation: "h",
      y: range(samples.length),
      x: domains.counts.map((row) => row[domain] / total(row)),
      marker: { color, line: { color: "white", width: 1 } },
      hovertemplate: `${plotText(label)}: %{x:.1%}<extra></extra>`,
    }));
    plot(div, traces, {
      barmode: "stack",
      height: 50 + 30 * samples.length,
      margin: { l: 20, r: 30, t: 10, b: 30 },
      xaxis: { tickformat: ".0%", range: [0, 1], fixedrange: true },
      yaxis: labelAxis(samples.map(sampleLabel)),
    });
  });
}
