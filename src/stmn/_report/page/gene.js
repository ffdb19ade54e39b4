// The panel of one gene: its map, and all that is known of it. What changes a program is listed in the same way.

/** A heading, and under it pairs of a set of cells and what was found there. */
function factList(title, facts, ...more) {
  const pairs = facts.flatMap(([subject, ...found]) => [element("dt", {}, subject), element("dd", {}, ...found)]);
  return element(
    "div",
    { className: "facts" },
    element("h4", {}, title),
    pairs.length && element("dl", {}, ...pairs),
    ...more,
  );
}
const unsure = (text) => element("span", { className: "unsure" }, text);
const scopeName = (type) => (type === null ? "All cells" : typeName(type));

/** The sets of cells with nothing to show are gathered in one line for each reason. `resultOf` gives a reason or a list. */
function factsByType(types, resultOf) {
  const [facts, others] = [[], new Map()];
  for (const type of types) {
    const result = resultOf(type);
    if (typeof result === "string") others.set(result, [...(others.get(result) ?? []), scopeName(type)]);
    else facts.push([scopeName(type), ...result]);
  }
  const isAlone = [...types].length === 1;
  return [
    ...facts,
    ...[...others].sort().map(([reason, names]) => [unsure(reason), !isAlone && unsure(names.sort().join(", "))]),
  ];
}

function programFacts(gene) {
  const title = `${capitalized(data.program_noun)}s`;
  if (!data.program_search.length) return factList(title, [], smallPrint("Not tested: none were sought."));
  const facts = factsByType(
    data.program_search.map(({ cell_type }) => cell_type),
    (type) => {
      const own = data.programs.filter((program) => program.cell_type === type && program.genes.includes(gene));
      const { is_tested } = data.program_search.find(({ cell_type }) => cell_type === type);
      if (!own.length) return is_tested[gene] ? "Tested, in none" : "Not tested";
      return own.map((program) =>
        element(
          "div",
          {},
          link(() => showProgram(program), program.short_name),
          unsure(` gene ${program.genes.indexOf(gene) + 1} of ${program.genes.length}`),
        ),
      );
    },
  );
  return factList(title, facts);
}

function partnerFacts(gene) {
  const MOST_NAMED = 6;
  if (!data.networks.length) return factList("Partners", [], smallPrint("Not tested: no network was fitted."));
  const facts = factsByType(scopes, (type) => {
    const [within, own] = [scopeOf(type), networks[scopeOf(type)]];
    const edges = own.edges.filter((edge) => touches(edge, gene) && edge.q_value <= data.fdr);
    const alike = edges.length ? [] : coexpressedWith(gene, own).filter((row) => row.q_value <= data.fdr);
    if (!edges.length && !alike.length) {
      return !own.fitted.has(gene) ? "Not tested" : cutNote(data.fdr, own) ? "None among the surest" : "None found";
    }
    const links = edges.length
      ? edges.map((edge) => [partnerIn(edge, gene), edge.partial_correlation < 0 && " (opposed)"])
      : alike.map((row) => [row.partner]);
    const named = links
      .slice(0, MOST_NAMED)
      .map(([other, note]) => element("span", {}, geneLink(other, { within }), note));
    const all = link(() => choose({ gene, within, picture: "around" }, { part: "network" }), "network");
    return [
      !edges.length && "co-expressed: ",
      ...withCommas(named),
      links.length > MOST_NAMED && ", …",
      " (",
      all,
      ")",
    ];
  });
  return factList("Partners", facts);
}

/** The lists for a gene, or for a program with its `type`. */
function whatChanges(feature, type) {
  const isWanted = (part) => type === undefined || part.cell_type === type;
  return [
    // The scores of modules are compared with the domains.
    ...(type !== undefined && data.program_noun === "module" ? [] : conditionFacts(feature, type !== undefined)),
    ...Object.entries(EFFECTS).map(([id, kind]) => effectFacts(id, kind, feature, isWanted)),
  ];
}

function markerFacts(gene) {
  const marked = (labels, nameOf, field, part) =>
    (labels?.names ?? []).flatMap((name, label) =>
      labels.markers[label].some((row) => row.gene === gene && row.effect >= 0.5)
        ? [link(() => choose({ [field]: label }, { part }), nameOf(name))]
        : [],
    );
  const links = [
    ...marked(data.cell_types, typeName, "type", "cell-types"),
    ...marked(data.domains, domainName, "domain", "domains"),
  ];
  return links.length && element("p", {}, "A marker of ", ...withCommas(links), ".");
}

const WHY_NOT_TESTED =
  "A gene is not tested in a type that has too few cells, that rarely has it, or that has it mostly by spill-over.";

function setUpGenePanel() {
  const [map, panel] = [new TissueMap(byId("gene-map")), byId("gene-facts")];
  follow(["gene", "within"], () => {
    const gene = shownGene();
    const title = (byId("gene-name").textContent = data.genes[gene] + inCellType());
    map.show(title, geneMap(gene, network().cell_type));
    refill(
      panel,
      markerFacts(gene),
      programFacts(gene),
      partnerFacts(gene),
      ...whatChanges(gene),
      scopes.length > 1 && smallPrint(WHY_NOT_TESTED),
    );
    panel.scrollTop = 0;
  });
}
