// Genes by name: links to them, and finding the ones that a reader means. A feature is a gene or a program, and the
// programs are numbered after the genes.

const foldedGenes = data.genes.map((name) => name.toLowerCase());
const geneNames = (genes) => genes.map((gene) => data.genes[gene]).join(", ");

const programOf = (feature) => data.programs[feature - data.genes.length];
const featureName = (feature) => data.genes[feature] ?? programOf(feature).name;

/** Choose a gene in these cells, and go to its panel. Back returns. */
function showGene(gene, { within = ALL_CELLS, part = "genes", ...options } = {}) {
  choose({ ...geneChoice(gene), within, gene1: null, gene2: null }, { part, ...options });
}
/** The overview may lack the new gene, so it no longer has to stay. */
const geneChoice = (gene) => ({ gene, picture: state.picture === "around" ? "around" : "" });
const geneLink = (gene, options) =>
  element("button", { className: "link gene", onclick: () => showGene(gene, options) }, data.genes[gene]);

const showProgram = (program) => choose({ program: data.programs.indexOf(program) }, { part: "programs" });
const programLink = (program) => link(() => showProgram(program), program.name);
const featureLink = (feature, options) =>
  programOf(feature) ? programLink(programOf(feature)) : geneLink(feature, options);

/** The gene of this name, in any case if none is spelt just so, or -1. */
function geneNamed(name) {
  const exact = data.genes.indexOf(name);
  return exact >= 0 ? exact : foldedGenes.indexOf(name.toLowerCase());
}

/** How many letters must be added, dropped, changed or swapped to turn one text into the other. */
function editDistance(a, b) {
  let [older, previous] = [[], range(b.length + 1)];
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      const isSwap = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      const changed = previous[j - 1] + (a[i - 1] !== b[j - 1]);
      row[j] = Math.min(previous[j] + 1, row[j - 1] + 1, changed, isSwap ? older[j - 2] + 1 : Infinity);
    }
    [older, previous] = [previous, row];
  }
  return previous[b.length];
}

/** Up to five of these genes whose names begin with this one, or are at most two slips of the hand from it. */
function closestGenes(name, genes = range(data.genes.length)) {
  const text = name.toLowerCase();
  const most = text.length > 3 ? 2 : 1;
  const distanceOf = (other) =>
    other.startsWith(text) ? 0.5 : Math.abs(other.length - text.length) > most ? Infinity : editDistance(text, other);
  return genes
    .map((gene) => [gene, distanceOf(foldedGenes[gene])])
    .filter(([, distance]) => distance <= most)
    .sort((a, b) => a[1] - b[1])
    .slice(0, 5)
    .map(([gene]) => gene);
}

/** That no gene has this name, with links that `pick` the closest. */
function noSuchGene(name, pick) {
  const closest = closestGenes(name).map((gene) => link(() => pick(gene), data.genes[gene]));
  return [`No gene is named ${name}.`, ...(closest.length ? [" The closest names: ", ...withCommas(closest)] : [])];
}

/** The names in a text such as "Nts", "Nts, Cd44" or "Nts-Cd44". A name may itself hold a hyphen or a space. */
function splitNames(text) {
  if (geneNamed(text) >= 0) return [text];
  const words = text.split(/[\s,;&–]+/).filter((word) => word && !["-", "+", "and"].includes(word));
  return words.flatMap((word) => {
    const halves = [...word.matchAll(/[-/+]/g)].map(({ index }) => [word.slice(0, index), word.slice(index + 1)]);
    return (geneNamed(word) < 0 && halves.find((pair) => pair.every((name) => geneNamed(name) >= 0))) || [word];
  });
}
