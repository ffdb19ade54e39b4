// The search for a gene. Typing never moves the page: only choosing a name does.

function setUpSearch() {
  const MOST_MATCHES = 10;
  const [input, list] = [byId("search"), byId("matches")];
  let [matches, active, isGuess] = [[], 0, false];

  function find() {
    const typed = input.value.trim();
    const [text, exact, { fitted }] = [typed.toLowerCase(), geneNamed(typed), network()];
    const rank = (gene) => (gene === exact ? 0 : 4 - 2 * foldedGenes[gene].startsWith(text) + !fitted.has(gene));
    const found = text ? range(foldedGenes.length).filter((gene) => foldedGenes[gene].includes(text)) : [];
    found.sort((a, b) => rank(a) - rank(b) || foldedGenes[a].length - foldedGenes[b].length);
    isGuess = !found.length;
    [matches, active] = [isGuess && text ? closestGenes(typed) : found.slice(0, MOST_MATCHES), 0];
    if (exact >= 0) choose(geneChoice(exact), { by: "search" });
    draw(text !== "");
  }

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
    const message = `No gene has such a name.${matches.length ? " The closest are:" : ""}`;
    refill(list, isGuess && element("li", { className: "small" }, message), ...options);
    list.hidden = !isOpen;
    input.setAttribute("aria-expanded", isOpen);
  }

  function accept(gene) {
    input.value = data.genes[gene];
    [matches, active, isGuess] = [[gene], 0, false];
    draw(false);
    showGene(gene, { by: "search" });
    endStep();
  }

  input.addEventListener("input", find);
  input.addEventListener("focus", () => input.select());
  input.addEventListener("blur", () => draw(false));
  input.addEventListener("keydown", (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!step || !matches.length) return;
    event.preventDefault();
    active = (active + step + matches.length) % matches.length;
    draw(true);
  });
  byId("search-form").addEventListener("submit", (event) => {
    event.preventDefault();
    if (matches.length) accept(matches[active]);
  });
}
