// Where the genes of the overview go. It is worked out in the page, as every filter and cell type gives another
// network. No step is random. Lengths are in units of one edge, until `fitInto` turns them into pixels.

const GOLDEN_ANGLE = Math.PI * (3 - Math.sqrt(5));
/** Evenly spread points, the i-th at a distance of √i from the centre. */
const spiral = (i) => ({ x: Math.sqrt(i) * Math.cos(i * GOLDEN_ANGLE), y: Math.sqrt(i) * Math.sin(i * GOLDEN_ANGLE) });

/** A Map from each gene of these edges to its `x` and `y`, at which a box of `boxOf(gene)` overlaps no other. */
function layOut(edges, width, height, boxOf) {
  const nodes = [...countEnds(edges)].map(([gene, degree]) => ({ gene, degree, ...boxOf(gene) }));
  const distances = pathLengths(nodes, edges);
  const firstJoined = distances.map((row) => row.findIndex(Number.isFinite));
  const components = [...new Set(firstJoined)].map((first) => range(nodes.length).filter((i) => firstJoined[i] === first));
  const taken = [];
  for (const members of components.sort((a, b) => b.length - a.length)) {
    const points = stressLayout(members.map((i) => members.map((j) => distances[i][j])));
    const shift = nearestFreeShift(points, taken, width / height);
    members.forEach((i, place) => {
      taken.push(Object.assign(nodes[i], { x: points[place].x + shift.x, y: points[place].y + shift.y }));
    });
  }
  fitInto(nodes, width, height);
  separate(nodes, width, height);
  return new Map(nodes.map((node) => [node.gene, node]));
}

/** The shortest path between every two nodes. Genes with many partners get longer edges, as they need more room. */
function pathLengths(nodes, edges) {
  const placeOf = new Map(nodes.map(({ gene }, place) => [gene, place]));
  const lengths = nodes.map((_, i) => nodes.map((_, j) => (i === j ? 0 : Infinity)));
  for (const [i, j] of edges.map((edge) => endsOf(edge).map((gene) => placeOf.get(gene)))) {
    lengths[i][j] = lengths[j][i] = Math.max((nodes[i].degree + nodes[j].degree) / 6, 1) ** 0.35;
  }
  lengths.forEach((via, k) => {
    for (const row of lengths) for (let j = 0; j < row.length; j++) row[j] = Math.min(row[j], row[k] + via[j]);
  });
  return lengths;
}

/** Points at about these distances from each other, by stochastic gradient descent (Zheng, Pawar and Goodman 2018). */
function stressLayout(distances) {
  const N_ROUNDS = 60;
  const points = distances.map((_, i) => spiral(i + 1));
  // The fractional parts of multiples of an irrational number stand in for a random order.
  const pairs = distances
    .flatMap((row, i) => row.slice(0, i).map((distance, j) => ({ a: points[i], b: points[j], distance })))
    .map((pair, place) => ({ ...pair, turn: (place * GOLDEN_ANGLE) % 1 }))
    .sort((a, b) => a.turn - b.turn);
  const firstRate = Math.max(...distances.map((row) => Math.max(...row))) ** 2;
  for (let round = 0; round < N_ROUNDS; round++) {
    const rate = firstRate * (0.02 / firstRate) ** (round / (N_ROUNDS - 1));
    for (const { a, b, distance } of pairs) {
      const [x, y] = [a.x - b.x, a.y - b.y];
      const step = (Math.min(rate / distance ** 2, 1) * (1 - distance / (Math.hypot(x, y) || 1))) / 2;
      a.x -= step * x;
      a.y -= step * y;
      b.x += step * x;
      b.y += step * y;
    }
  }
  return lyingFlat(points);
}

/** The points about their centre, turned to lie on their long side. */
function lyingFlat(points) {
  const mean = (valueOf, among) => total(among.map(valueOf)) / among.length;
  const [left, top] = [mean(({ x }) => x, points), mean(({ y }) => y, points)];
  const centred = points.map(({ x, y }) => ({ x: x - left, y: y - top }));
  const [mixed, excess] = [mean(({ x, y }) => 2 * x * y, centred), mean(({ x, y }) => x * x - y * y, centred)];
  const angle = Math.atan2(mixed, excess) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return centred.map(({ x, y }) => ({ x: x * cos + y * sin, y: y * cos - x * sin }));
}

/** The smallest shift, in a frame of this shape, that keeps the points clear of those that are `taken`. */
function nearestFreeShift(points, taken, aspect) {
  const CLEARANCE = 1.2; // more than half of the longest usual edge, so that nothing lands on one
  for (let step = 0; ; step++) {
    const shift = { x: 0.25 * spiral(step).x * Math.sqrt(aspect), y: (0.25 * spiral(step).y) / Math.sqrt(aspect) };
    const isClear = ({ x, y }) =>
      taken.every((other) => (x + shift.x - other.x) ** 2 + (y + shift.y - other.y) ** 2 >= CLEARANCE ** 2);
    if (points.every(isClear)) return shift;
  }
}

function fitInto(nodes, width, height) {
  const LONGEST_EDGE = 110; // pixels, or a few genes would be strewn over the whole picture
  for (const [axis, length, margin] of [
    ["x", width, 36],
    ["y", height, 20],
  ]) {
    const [low, high] = [Math.min, Math.max].map((extreme) => extreme(...nodes.map((node) => node[axis])));
    const scale = Math.min((length - 2 * margin) / (high - low), LONGEST_EDGE);
    for (const node of nodes) node[axis] = length / 2 + scale * (node[axis] - (low + high) / 2);
  }
}

/** Push boxes that overlap apart, each time the shorter way, and keep them all inside the frame. */
function separate(nodes, width, height) {
  for (let round = 0, hasMoved = true; round < 400 && hasMoved; round++) {
    hasMoved = false;
    nodes.forEach((a, place) => {
      for (const b of nodes.slice(0, place)) {
        const overlap = { x: a.reachX + b.reachX - Math.abs(a.x - b.x), y: a.reachY + b.reachY - Math.abs(a.y - b.y) };
        if (overlap.x <= 0 || overlap.y <= 0) continue;
        const axis = overlap.x < overlap.y ? "x" : "y";
        const push = (overlap[axis] / 2 + 0.5) * (a[axis] < b[axis] ? -1 : 1);
        a[axis] += push;
        b[axis] -= push;
        hasMoved = true;
      }
    });
    for (const node of nodes) {
      node.x = clamp(node.x, node.reachX, width - node.reachX);
      node.y = clamp(node.y, node.reachY, height - node.reachY);
    }
  }
}
