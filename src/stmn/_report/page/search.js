// The search for a gene. Typing never moves the page: only choosing a name does. Enter takes the name that was
// typed or picked, and never one like it.

function setUpSearch() {
  const MOST_MATCHES = 10;
  const [input, list] = [byId("search"), byId("matches")];
  let [matches, active, isMissing, destination] = [[], -1, false, null];

  function find() {
    const typed = input.value.trim();
    const [text, exact, { fitted }] = [typed.toLowerCase(), geneNamed(typed), network()];
    const rank = (gene) => (gene === exact ? 0 : 4 - 2 * foldedGenes[gene].startsWith(text) + !fitted.has(gene));
    const found = text ? range(foldedGenes.length).filter((gene) => foldedGenes[gene].includes(text)) : [];
    found.sort((a, b) => rank(a) - rank(b) || foldedGenes[a].length - foldedGenes[b].length);
    [isMissing, destination] = [!found.length, null];
    [matches, active] = [isMissing && text ? closestGenes(typed) : found.slice(0, MOST_MATCHES), exact < 0 ? -1 : 0];
    if (exact >= 0) choose({ ...geneChoice(exact), within: scopeFor(exact) }, { by: "search" });
    draw(text !== "");
  }

  /** The reader stays within a type only if the gene is in its network. */
  const scopeFor = (gene) => (network().fitted.has(gene) ? state.within : ALL_CELLS);

  function draw(isOpen) {
    const options = matches.map((gene, place) => {
      const note = element("span", { className: "small" }, network().fitted.has(gene) && "in the network");
      const onmousedown = (event) => {
        event.preventDefault(); // which would take the focus away
        accept(gene);
      };
      const row = element("li", { onmousedown }, element("span", {}, data.genes[gene]), note);
      row.setAttribute("role", "option");
      row.setAttribute("aria-selected", place === active);
      return row;
    });
    const message = `${input.value.trim()} is not in the data.${matches.length ? " Other genes, of like names:" : ""}`;
    refill(list, isMissing && element("li", { className: "notice", role: "alert" }, message), ...options);
    list.hidden = !isOpen;
    input.setAttribute("aria-expanded", isOpen);
  }

  /** The box is emptied and keeps the focus, for the next name. */
  function accept(gene) {
    const { top, bottom } = byId("network-plot")?.getBoundingClientRect() ?? {};
    destination = top < innerHeight / 2 && bottom > innerHeight / 2 ? "network" : "genes";
    [input.value, matches, active, isMissing] = ["", [], -1, false];
    draw(false);
    showGene(gene, { within: scopeFor(gene), part: destination, by: "search", keepsFocus: true });
    endStep();
  }

  input.addEventListener("input", find);
  input.addEventListener("focus", () => input.select());
  input.addEventListener("blur", () => {
    destination = null;
    draw(false);
  });
  input.addEventListener("keydown", (event) => {
    if (event.key === "Tab" && !event.shiftKey && destination) goTo(destination); // and Tab goes on from there
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!step || !matches.length) return;
    event.preventDefault();
    active = (Math.max(active, step > 0 ? -1 : 0) + step + matches.length) % matches.length;
    draw(true);
  });
  byId("search-form").addEventListener("submit", (event) => {
    event.preventDefault();
    if (active >= 0) return accept(matches[active]);
    isMissing = input.value.trim() !== "";
    draw(isMissing);
  });
}
