// Shows the values of the area under the pointer, and outlines it on every map of its group.
(async () => {
  const data = JSON.parse(document.getElementById("hover").textContent);
  const { width, height, count } = data;
  const tooltip = document.getElementById("tooltip");
  const REACH = 4; // A point or a line is found from this many pixels away.

  async function inflate(text) {
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate")));
  }

  async function words(text) {
    const planes = new Uint8Array(await (await inflate(text)).arrayBuffer());
    const length = planes.length / 4;
    return planes.map((_, at) => planes[(at & 3) * length + (at >> 2)]).buffer;
  }

  const labels = await (await inflate(data.labels)).json();
  const values = new Float32Array(await words(data.values));
  const grid = new Int32Array(await words(data.grid)); // Areas count from 1, and 0 is none.
  for (let at = width; at < grid.length; at++) grid[at] += grid[at - width];

  const cell = (x, y) => (x >= 0 && x < width && y >= 0 && y < height ? grid[y * width + x] : 0);

  function areaNear(x, y) {
    for (let r = 0; r <= REACH; r++) {
      const area = cell(x, y + r) || cell(x, y - r) || cell(x + r, y) || cell(x - r, y);
      if (area) return area;
    }
    return 0;
  }

  function outline(area, maps) {
    const edge = [];
    let [left, top, right, bottom] = [width, height, 0, 0];
    for (let at = grid.indexOf(area); at >= 0; at = grid.indexOf(area, at + 1)) {
      const [x, y] = [at % width, Math.floor(at / width)];
      if ([cell(x - 1, y), cell(x + 1, y), cell(x, y - 1), cell(x, y + 1)].every((next) => next === area)) continue;
      edge.push([x, y]);
      [left, top] = [Math.min(left, x - 5), Math.min(top, y - 5)];
      [right, bottom] = [Math.max(right, x + 6), Math.max(bottom, y + 6)];
    }
    for (const map of maps) {
      const canvas = map.appendChild(document.createElement("canvas"));
      Object.assign(canvas, { width: right - left, height: bottom - top });
      canvas.style.left = `${(100 * left) / width}%`;
      canvas.style.top = `${(100 * top) / height}%`;
      canvas.style.width = `${(100 * canvas.width) / width}%`;
      const pen = canvas.getContext("2d");
      for (const [colour, r] of [["#fff", 3], ["#111", 1]]) {
        pen.fillStyle = colour;
        for (const [x, y] of edge) pen.fillRect(x - left - r, y - top - r, 2 * r + 1, 2 * r + 1);
      }
    }
  }

  function written(value) {
    if (!Number.isFinite(value)) return "no value";
    const size = Math.abs(value);
    if (size !== 0 && (size < 1e-7 || size >= 1e15)) return value.toExponential(3);
    return value.toLocaleString("en", { maximumSignificantDigits: size >= 1e4 ? 7 : 5 });
  }

  function element(tag, ...children) {
    const node = document.createElement(tag);
    node.append(...children);
    return node;
  }

  let shown = {};

  function clear() {
    shown = {};
    tooltip.hidden = true;
    document.querySelectorAll(".map canvas").forEach((canvas) => canvas.remove());
  }

  function describe(area, map) {
    clear();
    shown = { area, map };
    const maps = [...map.closest(".group").querySelectorAll(".map")];
    const rows = maps.map((other) => {
      const value = written(values[other.dataset.column * count + area - 1]);
      const row = element("div", element("span", other.dataset.title), element("span", value));
      row.classList.toggle("here", other === map);
      return row;
    });
    tooltip.replaceChildren(element("b", `${data.name} ${labels[area - 1]}`), ...rows);
    tooltip.hidden = false;
    outline(area, maps);
  }

  function point({ target, clientX: x, clientY: y }) {
    const map = target.closest?.(".map");
    const box = map?.getBoundingClientRect();
    const area =
      map && areaNear(Math.floor(((x - box.left) / box.width) * width), Math.floor(((y - box.top) / box.height) * height));
    if (!area) return shown.area && clear();
    if (area !== shown.area || map !== shown.map) describe(area, map);
    const room = document.documentElement.clientWidth - tooltip.offsetWidth - 6;
    const above = y - tooltip.offsetHeight - 16;
    tooltip.style.left = `${Math.max(6, Math.min(x + 16, room))}px`;
    tooltip.style.top = `${above > 0 ? above : y + 20}px`;
  }

  addEventListener("pointermove", point);
  addEventListener("pointerdown", point);
  addEventListener("scroll", () => shown.area && clear());
  addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((part) => (part.open = true)));
  document.body.dataset.ready = "true";
})();
