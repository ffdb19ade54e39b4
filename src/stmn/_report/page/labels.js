// Labels of the cells, which are domains or cell types: their map, their list and their markers.

/** Press one of the buttons of a list, or none for null, and scroll the list to it. */
function markChosen(list, buttons, chosen) {
  buttons.forEach((button, place) => press(button, place === chosen));
  if (chosen === null) return;
  const [own, frame] = [buttons[chosen], list].map((node) => node.getBoundingClientRect());
  list.scrollTop += Math.max(own.bottom - frame.bottom, 0) + Math.min(own.top - frame.top, 0);
}

/**
 * Fill the part of the page whose elements' ids start with `id`. `field` holds the chosen label, `nameOf` shows one, and
 * `more(label)` gives further `columns` for its markers, a `note` above them, and the cells `within` which they are shown.
 * It returns the map, and a function
 * that colours it by the labels again.
 */
function setUpLabels({ names, colors, counts, codes, markers }, { id, field, title, nameOf, more = () => ({}) }) {
  const UNLABELLED = "#d9d9d9";
  const [list, markerPanel] = [byId(`${id}-list`), byId(`${id}-markers`)];
  const toggle = (label) => choose({ [field]: label === state[field] ? null : label });
  const map = new TissueMap(byId(`${id}-map`), {
    onClick: (cell) => codes[cell] < names.length && toggle(codes[cell]),
  });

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

  function drawMarkers() {
    const label = state[field] ?? 0;
    const [rows, { columns = [], note, within = ALL_CELLS }] = [markers[label], more(label)];
    const table = new Table(
      `${id}-markers`,
      element("div"),
      [
        geneColumn(
          "Gene",
          (row) => row.gene,
          () => within,
        ),
        numberColumn("Effect", (row) => row.effect, decimal, "The difference of the means, in standard deviations"),
        {
          title: "",
          show: ({ effect }) => intervalBar(effect, 0, effect, 0, Math.max(...rows.map((row) => row.effect))),
        },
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
    map.show(chosen === null ? title : nameOf(names[chosen]), {
      colorOf: (cell) => shown[codes[cell]],
      key: { entries },
    });
    map.keyElement.append(note);
  }

  follow(["sample"], drawShares);
  follow([field], () => markChosen(list, buttons, state[field]));
  for (const draw of [drawMarkers, drawMap]) follow([field], draw);
  return { map, drawMap };
}

function setUpDomains(domains) {
  const { map, drawMap } = setUpLabels(domains, {
    id: "domain",
    field: "domain",
    title: "Domains",
    nameOf: domainName,
  });
  setUpMarking(map, drawMap);

  const entries = domains.names.map((name, domain) => ({ label: domainName(name), color: domains.colors[domain] }));
  if (byId("composition"))
    setUpBars(byId("composition"), "Domains in each sample", samples.map(sampleLabel), entries, domains.counts);
}

/** A bar for each of the `labels`, divided among the `entries` by its row of `amounts`. It is drawn when it is unfolded. */
function setUpBars(div, title, labels, entries, amounts) {
  const save = saveButton(() => ({ figure: div, title, key: { entries } }));
  div.after(underFigure(element("span", { className: "key" }, ...keyElements({ entries })), save));
  div.parentElement.addEventListener("toggle", () => {
    const traces = entries.map(({ label, color }, column) => ({
      type: "bar",
      orientation: "h",
      y: range(labels.length),
      x: amounts.map((row) => row[column] / total(row)),
      marker: { color, line: { color: "white", width: 1 } },
      hovertemplate: `${plotText(label)}: %{x:.1%}<extra></extra>`,
    }));
    plot(div, traces, {
      barmode: "stack",
      height: 50 + 30 * labels.length,
      margin: { l: 20, r: 30, t: 10, b: 30 },
      xaxis: { tickformat: ".0%", range: [0, 1], fixedrange: true },
      yaxis: labelAxis(labels),
    });
  });
}
