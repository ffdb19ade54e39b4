// The picture of the network: an overview, or the partners of one gene. Every gene in it has its name.

const NAME_ABOVE_DOT = 6; // pixels by which a gene's dot lies below the middle of the box that it shares with its name
const textRuler = Object.assign(element("canvas").getContext("2d"), { font: `11px ${FONT_FAMILY}` });
const boxOfGene = (gene) => ({
  reachX: Math.max(textRuler.measureText(data.genes[gene]).width / 2 + 3, 12),
  reachY: 15,
});

/** The strongest of the kept edges, for as long as the picture has room for their genes and names. */
function overviewGraph(kept, width, height) {
  const [MOST_EDGES, MOST_GENES, EDGES_PER_GENE, FILLED_SHARE] = [260, 140, 3, 0.3];
  const [genes, edges] = [new Set(), []];
  let room = FILLED_SHARE * width * height;
  for (const edge of kept.slice(0, Math.min(MOST_EDGES, EDGES_PER_GENE * network().fitted.size))) {
    const added = endsOf(edge).filter((gene) => !genes.has(gene));
    room -= total(added.map(boxOfGene).map(({ reachX, reachY }) => 4 * reachX * reachY));
    if (edges.length && (room < 0 || genes.size + added.length > MOST_GENES)) break;
    added.forEach((gene) => genes.add(gene));
    edges.push(edge);
  }
  const places = layOut(edges, width, height, boxOfGene);
  for (const place of places.values()) place.y += NAME_ABOVE_DOT;
  return { places, edges };
}

/** A gene in the middle, and its strongest partners in a ring, program by program. */
function neighborGraph(kept, center, width, height) {
  const MOST_PARTNERS = 30;
  const { programs, programOf } = network();
  const own = kept.filter((edge) => touches(edge, center)).slice(0, MOST_PARTNERS);
  const programNumber = (gene) => programs.indexOf(programOf.get(gene));
  const partners = own.map((edge) => partnerIn(edge, center)).sort((a, b) => programNumber(a) - programNumber(b));
  const radius = 0.42 * Math.min(width, height);
  const places = new Map(
    partners.map((gene, place) => {
      const angle = (2 * Math.PI * (place + 0.25)) / partners.length;
      return [gene, { x: width / 2 + radius * Math.sin(angle), y: height / 2 - radius * Math.cos(angle) }];
    }),
  );
  const among = kept.filter((edge) => endsOf(edge).every((gene) => places.has(gene)));
  places.set(center, { x: width / 2, y: height / 2 });
  return { places, edges: [...own, ...among.slice(0, 2 * MOST_PARTNERS)], nOwn: own.length, nAmong: among.length };
}

/** One trace for each sign, width and emphasis, as a trace has one style of line. */
function edgeTraces({ places, edges }, emphasized) {
  const traces = new Map();
  for (const edge of edges) {
    const isNegative = edge.partial_correlation < 0;
    const width = 0.8 + 0.7 * Math.round((5 * sizeOf(edge)) / sizeOf(network().edges[0]));
    const opacity = emphasized === null ? 0.55 : touches(edge, emphasized) ? 1 : 0.25;
    const key = [opacity, isNegative, width].join();
    const line = { color: isNegative ? NEGATIVE : POSITIVE, dash: isNegative ? "3px,3px" : "solid", width };
    if (!traces.has(key)) traces.set(key, { mode: "lines", x: [], y: [], line, opacity });
    const [from, to] = endsOf(edge).map((gene) => places.get(gene));
    traces.get(key).x.push(from.x, to.x, null);
    traces.get(key).y.push(from.y, to.y, null);
  }
  return [...traces.values()].sort((a, b) => a.opacity - b.opacity);
}

/** The genes, whose size counts the edges that are drawn. */
function geneTrace({ places, edges }, emphasized) {
  const [genes, degrees] = [[...places.keys()], countEnds(edges)];
  const most = Math.max(4, ...degrees.values());
  const ifEmphasized = (yes, no) => genes.map((gene) => (gene === emphasized ? yes : no));
  return {
    mode: "markers+text",
    x: genes.map((gene) => places.get(gene).x),
    y: genes.map((gene) => places.get(gene).y),
    text: genes.map((gene) => plotText(data.genes[gene])),
    textposition: "top center",
    textfont: { size: 11, weight: ifEmphasized(700, 400), shadow: "0 0 2px white, 0 0 2px white, 0 0 2px white" },
    marker: {
      size: genes.map((gene) => 6 + 8 * Math.sqrt((degrees.get(gene) ?? 0) / most)),
      opacity: 1,
      color: genes.map((gene) => network().programOf.get(gene)?.color ?? NEUTRAL),
      line: { color: ifEmphasized(INK, "white"), width: ifEmphasized(2.5, 1) },
    },
  };
}

function distanceToSegment(point, from, to) {
  const [x, y] = [to.x - from.x, to.y - from.y];
  const along = clamp(((point.x - from.x) * x + (point.y - from.y) * y) / (x * x + y * y), 0, 1);
  return Math.hypot(from.x + along * x - point.x, from.y + along * y - point.y);
}

/** The item of least distance, if that is within `reach`. */
function nearestWithin(reach, items, distanceOf) {
  const distances = items.map(distanceOf);
  const least = Math.min(...distances);
  return least <= reach ? items[distances.indexOf(least)] : undefined;
}

class NetworkFigure extends ZoomFigure {
  constructor(div) {
    super(div, { resetBy: [...FILTERS, "picture"] });
    Object.assign(this, { overview: null, graph: null, center: null });
    watch(FILTERS, () => this.arrange());
    watch(["gene", "picture"], () => this.chooseGraph());
  }

  /** A zoom belongs to the overview, or to the picture around one gene. */
  anchorOf({ x, y }) {
    return [x / this.width, y / this.height, this.center ?? -1];
  }

  pointOf([x, y, center]) {
    return center === (this.center ?? -1) ? { x: x * this.width, y: y * this.height } : null;
  }

  arrange() {
    if (!this.width) return;
    this.overview = overviewGraph(keptEdges(), this.width, this.height);
    this.chooseGraph();
  }

  /** A zoomed picture is stretched, and not laid out afresh, so that the same genes stay in view. */
  resize(width, height) {
    if (!this.isZoomed) return super.resize(width, height);
    for (const place of this.overview.places.values()) {
      Object.assign(place, { x: (place.x * width) / this.width, y: (place.y * height) / this.height });
    }
    Object.assign(this, { width, height }).chooseGraph();
  }

  chooseGraph() {
    if (!this.overview) return;
    const [kept, gene] = [keptEdges(), shownGene()];
    const nPartners = kept.filter((edge) => touches(edge, gene)).length;
    const isMissing = state.gene !== null && nPartners > 0 && !this.overview.places.has(gene);
    const center = state.picture === "around" || (state.picture !== "overview" && isMissing) ? gene : null;
    this.center = center;
    this.graph = center === null ? this.overview : neighborGraph(kept, gene, this.width, this.height);
    press(byId("show-overview"), center === null);
    press(byId("show-neighbors"), center !== null);

    const [name, { edges, nOwn, nAmong }] = [data.genes[gene], this.graph];
    const counted = (n, of, noun) => (n < of ? `The ${whole(n)} strongest of ${plural(of, noun)}` : plural(of, noun));
    const among = nAmong ? `, and ${counted(edges.length - nOwn, nAmong, "edge").toLowerCase()} among these` : "";
    const count =
      center === null ? counted(edges.length, kept.length, "edge") : counted(nOwn, nPartners, "partner") + among;
    const without = isMissing && center === null ? `, without ${name}` : "";
    const note = `${count} (${filterTexts().join(", ")})${without}. ${cutNote()}`;
    const title = center === null ? "Gene network" : `Partners of ${name}`;
    this.describe(title + inCellType(), { entries: this.keyEntries(), note });
  }

  keyEntries() {
    const { programs, programOf } = network();
    const drawn = new Set([...this.graph.places.keys()].map((gene) => programOf.get(gene)));
    const colored = programs.filter((program) => drawn.has(program) && program.color !== NEUTRAL);
    const dots = colored.map((program) => ({ label: program.name, color: program.color }));
    if (colored.length && colored.length < drawn.size) dots.push({ label: "Other genes", color: NEUTRAL });
    return [
      { label: "positive", color: POSITIVE, dash: [] },
      { label: "negative", color: NEGATIVE, dash: [3, 3] },
      ...dots.map((dot) => ({ ...dot, listedBeside: true })),
    ];
  }

  figure() {
    const { graph, center } = this;
    const emphasized = center ?? (graph.places.has(state.gene) ? state.gene : null);
    const isUnfitted = center !== null && !network().fitted.has(center);
    const absence = isUnfitted ? "This gene is not in the network." : "No edge passes the filters.";
    const text = network().fitted.size ? absence : "No network was fitted to these cells.";
    const message = { text, xref: "paper", yref: "paper", y: 0.6, showarrow: false };
    return {
      traces: [...edgeTraces(graph, emphasized), geneTrace(graph, emphasized)],
      layout: { annotations: graph.edges.length ? [] : [message] },
    };
  }

  targetAt(point) {
    const [{ places, edges }, pixel] = [this.graph, 1 / this.view.zoom];
    const distanceToGene = (gene) => {
      const { x, y } = places.get(gene);
      return distanceToSegment(point, { x, y }, { x, y: y - 12 * pixel }); // its dot, or its name
    };
    const gene = nearestWithin(9 * pixel, [...places.keys()], distanceToGene);
    if (gene !== undefined) {
      const partners = plural(keptEdges().filter((edge) => touches(edge, gene)).length, "partner");
      const picture = this.center === null ? "" : "around";
      const lines = [data.genes[gene], partners, network().programOf.get(gene)?.name].filter(Boolean);
      return { lines, click: () => choose({ gene, picture }) };
    }
    const distanceToEdge = (edge) => distanceToSegment(point, ...endsOf(edge).map((end) => places.get(end)));
    const edge = nearestWithin(5 * pixel, edges, distanceToEdge);
    if (!edge) return null;
    const size = `Partial correlation ${decimal(edge.partial_correlation, 3)}`;
    return { lines: [pairName(endsOf(edge)), size, "Click for both maps"], click: () => showPair(endsOf(edge)) };
  }
}

function setUpNetwork() {
  new NetworkFigure(byId("network-plot")).keyElement.id = "network-count";
  byId("show-neighbors").onclick = () => choose({ picture: "around" });
  byId("show-overview").onclick = () => choose({ picture: "overview" });
  setUpPartners();
}
