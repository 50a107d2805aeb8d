// Which simplex each pixel shows. This needs no graphics card, and also tells what was clicked.

const VIRIDIS = [
  [68, 1, 84],
  [71, 45, 123],
  [59, 82, 139],
  [44, 114, 142],
  [33, 145, 140],
  [40, 174, 128],
  [94, 201, 98],
  [173, 220, 48],
  [253, 231, 37],
];
const BLUE_TO_RED = [
  [33, 102, 172],
  [146, 197, 222],
  [232, 232, 232],
  [244, 165, 130],
  [178, 24, 43],
];

/** 256 colours between these evenly spaced ones. */
function paletteOf(colours) {
  const last = colours.length - 1;
  return new Uint8Array(3 * 256).map((_, i) => {
    const at = (Math.floor(i / 3) / 255) * last,
      k = Math.min(Math.floor(at), last - 1);
    return Math.round(colours[k][i % 3] * (k + 1 - at) + colours[k + 1][i % 3] * (at - k));
  });
}

/**
 * `screen` holds x, y and nearness to the eye for each vertex, in pixels. Each pixel gets its
 * `simplex` or −1, and the weights `second` and `third` of those corners. Each simplex gets a
 * `light`, by the way it faces. Segments are drawn `thickness` wide.
 */
function rasterise(simplices, screen, width, height, thickness) {
  const [count, corners] = simplices.shape,
    pixels = width * height;
  const simplex = new Int32Array(pixels).fill(-1),
    depth = new Float32Array(pixels).fill(-Infinity);
  const second = new Float32Array(pixels),
    third = new Float32Array(pixels);
  const light = new Float32Array(count).fill(1),
    pad = corners === 2 ? thickness / 2 : 0;
  for (let s = 0; s < count; s++) {
    const a = 3 * simplices[s * corners],
      b = 3 * simplices[s * corners + 1];
    const c = 3 * simplices[(s + 1) * corners - 1],
      x0 = screen[a],
      y0 = screen[a + 1];
    const ux = screen[b] - x0,
      uy = screen[b + 1] - y0,
      uz = screen[b + 2] - screen[a + 2];
    const vx = screen[c] - x0,
      vy = screen[c + 1] - y0,
      vz = screen[c + 2] - screen[a + 2];
    const area = pad ? ux * ux + uy * uy : ux * vy - uy * vx;
    if (!area) continue;
    if (!pad) {
      const nx = uy * vz - uz * vy,
        ny = uz * vx - ux * vz;
      const facing = (area - 0.3 * nx - 0.5 * ny) / Math.hypot(1, 0.3, 0.5);
      light[s] = 0.62 + (0.38 * Math.abs(facing)) / Math.sqrt(nx * nx + ny * ny + area * area);
    }
    const left = Math.max(Math.ceil(x0 + Math.min(0, ux, vx) - pad - 0.5), 0);
    const right = Math.min(x0 + Math.max(0, ux, vx) + pad - 0.5, width - 1);
    const top = Math.max(Math.ceil(y0 + Math.min(0, uy, vy) - pad - 0.5), 0);
    const bottom = Math.min(y0 + Math.max(0, uy, vy) + pad - 0.5, height - 1);
    for (let j = top; j <= bottom; j++) {
      for (let i = left; i <= right; i++) {
        const x = i + 0.5 - x0,
          y = j + 0.5 - y0;
        let p,
          q = 0;
        if (pad) {
          p = Math.min(Math.max((x * ux + y * uy) / area, 0), 1);
          if ((x - p * ux) ** 2 + (y - p * uy) ** 2 > pad * pad) continue;
        } else {
          p = (x * vy - y * vx) / area;
          q = (y * ux - x * uy) / area;
          if (p < -1e-9 || q < -1e-9 || p + q > 1 + 1e-9) continue;
        }
        const at = j * width + i,
          z = screen[a + 2] + p * uz + q * vz;
        if (z > depth[at]) {
          depth[at] = z;
          simplex[at] = s;
          second[at] = p;
          third[at] = q;
        }
      }
    }
  }
  return { width, height, simplex, second, third, light };
}

/** The image of `values`, which belong to the vertices or, if `onCells`, to the view's cells. */
function paint(raster, view, values, onCells, [low, high], colours) {
  const { simplex, second, third, light } = raster,
    { simplices, cells } = view;
  const palette = paletteOf(colours);
  const image = new ImageData(raster.width, raster.height),
    rgba = image.data;
  const corners = simplices.shape[1],
    scale = 255 / (high - low),
    lit = !view.axes.length;
  for (let at = 0; at < simplex.length; at++) {
    const s = simplex[at],
      p = second[at],
      q = third[at];
    if (s < 0) continue;
    const value = onCells
      ? values[cells[s]]
      : (1 - p - q) * values[simplices[s * corners]] +
        p * values[simplices[s * corners + 1]] +
        q * values[simplices[(s + 1) * corners - 1]];
    const k = 3 * Math.min(Math.max(Math.round((value - low) * scale), 0), 255);
    for (let c = 0; c < 3; c++) rgba[4 * at + c] = palette[k + c] * (lit ? light[s] : 1);
    rgba[4 * at + 3] = 255;
  }
  return image;
}

/** The probe under a pixel, or null. */
function probeAt(raster, view, i, j) {
  if (i < 0 || j < 0 || i >= raster.width || j >= raster.height) return null;
  const at = Math.floor(j) * raster.width + Math.floor(i),
    simplex = raster.simplex[at];
  const p = raster.second[at],
    q = raster.third[at];
  return simplex < 0
    ? null
    : { simplex, weights: [1 - p - q, p, q].slice(0, view.simplices.shape[1]) };
}

/** Whether a triangle lies before this point of the screen, by more than `slack`. */
function isCovered(simplices, screen, [x, y, z], slack) {
  for (let s = 0; simplices.shape[1] === 3 && s < simplices.length; s += 3) {
    const a = 3 * simplices[s],
      b = 3 * simplices[s + 1],
      c = 3 * simplices[s + 2];
    const ux = screen[b] - screen[a],
      uy = screen[b + 1] - screen[a + 1];
    const vx = screen[c] - screen[a],
      vy = screen[c + 1] - screen[a + 1],
      area = ux * vy - uy * vx;
    const p = ((x - screen[a]) * vy - (y - screen[a + 1]) * vx) / area;
    const q = ((y - screen[a + 1]) * ux - (x - screen[a]) * uy) / area;
    if (
      p > -1e-9 &&
      q > -1e-9 &&
      p + q < 1 + 1e-9 &&
      (1 - p - q) * screen[a + 2] + p * screen[b + 2] + q * screen[c + 2] > z + slack
    )
      return true;
  }
  return false;
}
