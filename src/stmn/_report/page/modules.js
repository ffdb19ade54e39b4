// The modules of the chosen network: a small map of each, and a large one of the chosen module with its genes.

const moduleName = (module) => (module ? withNoun("Module", module.name) : "No module");
const showModule = (module) => choose({ module: module.name }, { part: "modules" });

/** A function that gives a module's map. The scores of a cell type's modules are stored for its own cells only. */
function scoreMaps() {
  const [{ module_maps }, isOwn] = [network(), isInNetwork()];
  let count = 0;
  const places = Int32Array.from(range(nCells), (cell) => (isOwn(cell) ? count++ : -1));
  const options = { name: "Score", unit: "score, in standard deviations", isSigned: true, placeOf: (cell) => places[cell] };
  return (module) => valueMap(module_maps, module.column, options) ?? { key: { note: "Its scores are not in the data." } };
}

function moduleButton(module) {
  const size = element("span", { className: "small" }, plural(module.genes.length, "gene"));
  return element(
    "button",
    { className: "module", onclick: () => choose({ module: module.name }) },
    element("canvas", { width: 400, height: 290 }),
    element("span", {}, swatch(module.color), `${moduleName(module)} `, size),
    element("span", { className: "small" }, geneNames(module.genes.slice(0, 4))),
  );
}

function moduleGenes(module) {
  const opposed = new Set(module.opposed);
  const links = module.genes.map((gene) => {
    const button = geneLink(gene);
    if (gene === module.hub) button.style.fontWeight = "bold";
    if (opposed.has(gene)) button.append(" ↓");
    return button;
  });
  const key = `The most central genes come first, and the hub is bold.${opposed.size ? " ↓ falls as the score rises." : ""}`;
  return [smallPrint(key), ...links];
}

function setUpModules() {
  const map = new TissueMap(byId("module-map"));
  let [buttons, scoresOf] = [[], null];

  // There may be hundreds, so each is painted when it comes into sight.
  const painter = new IntersectionObserver(
    (entries) => {
      for (const { target } of entries.filter((entry) => entry.isIntersecting && buttons.includes(entry.target))) {
        const [canvas, { colorOf }] = [target.firstChild, scoresOf(network().modules[buttons.indexOf(target)])];
        const tiles = arrangeSamples(canvas.width, canvas.height, { isBare: true });
        if (colorOf) paint(canvas, tiles, colorOf, { left: 0, top: 0, zoom: 1 }, { mostCells: 15_000, hasImages: false });
        painter.unobserve(target);
      }
    },
    { rootMargin: "600px" },
  );

  follow(["within"], () => {
    painter.disconnect();
    [buttons, scoresOf] = [network().modules.map(moduleButton), scoreMaps()];
    const absence = smallPrint(`No module was found${inCellType()}.`);
    byId("module-list").replaceChildren(...(buttons.length ? buttons : [absence]));
  });
  follow(["within", "sample", "tilt", "turn", "cut"], () => buttons.forEach((button) => painter.observe(button)));
  follow(["within", "module"], () => {
    const { modules } = network();
    const module = modules.find(({ name }) => name === state.module) ?? modules[0];
    buttons.forEach((button, place) => press(button, modules[place] === module));
    refill(byId("module-name"), module && swatch(module.color), moduleName(module) + inCellType());
    refill(byId("module-genes"), ...(module ? moduleGenes(module) : []));
    byId("module-genes").scrollTop = 0;
    map.show(moduleName(module) + inCellType(), module ? scoresOf(module) : {});
  });
}
