"use strict";

async function unpack(text, ArrayType) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new ArrayType(await new Response(stream).arrayBuffer());
}

function ramp(stops, position) {
  const scaled = Math.min(Math.max(position, 0), 0.9999) * (stops.length - 1);
  const low = Math.floor(scaled);
  return stops[low].map((value, i) => value + (stops[low + 1][i] - value) * (scaled - low));
}

const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const COOL_WARM = [[59, 76, 192], [221, 221, 221], [180, 4, 38]];
const OUTSIDE = -2;
// Pixels along a voxel, so that outlines are thinner than voxels.
const PIXELS = 4;

async function startViewer(root) {
  const data = JSON.parse(root.querySelector("script").textContent);
  const labels = await unpack(data.labels, Int32Array);
  const agreement = data.agreement && await unpack(data.agreement, Uint8Array);
  const colours = data.colours.map((hex) => [1, 3, 5].map((i) => parseInt(hex.substr(i, 2), 16)));
  const layers = [{ name: "parcels", colour: (node) => colours[labels[node]] }];
  if (agreement) {
    const colour = (node) => ramp(VIRIDIS, agreement[node] / 100);
    layers.push({ name: "agreement of the halves", colour });
  }
  for (const [name, packed] of Object.entries(data.maps)) {
    const z = await unpack(packed, Int16Array);
    layers.push({ name: `z: ${name}`, z, colour: (node) => ramp(COOL_WARM, 0.5 + z[node] / 160) });
  }

  const menu = root.querySelector("select");
  const readout = root.querySelector("output");
  const painters = [];
  let picked = -1;
  const repaint = () => painters.forEach((paint) => paint());
  layers.forEach((layer) => menu.add(new Option(layer.name)));
  menu.onchange = repaint;
  const outlines = root.querySelector("input[type=checkbox]");
  outlines.onchange = repaint;

  function describe(node) {
    if (node < 0) return "Point at a parcel; click to single it out.";
    const parcel = labels[node];
    const z = layers[menu.selectedIndex].z;
    return `${data.names[parcel]}: ${data.sizes[parcel]} nodes` +
      (agreement ? `; the halves agree ${(agreement[node] / 100).toFixed(2)} here` : "") +
      (z ? `; z = ${(z[node] / 10).toFixed(1)}` : "");
  }

  function addPanel(width, height, aspect, nodeAt, lightAt, caption, greyAt) {
    const panel = root.querySelector(".panels").appendChild(document.createElement("figure"));
    const canvas = panel.appendChild(document.createElement("canvas"));
    const text = panel.appendChild(document.createElement("figcaption"));
    Object.assign(canvas, { width, height });
    canvas.style.width = `${Math.min(280 * aspect, 500)}px`;
    canvas.style.aspectRatio = aspect;
    const context = canvas.getContext("2d");
    const paint = () => {
      const image = context.createImageData(width, height);
      const layer = layers[menu.selectedIndex];
      for (let pixel = 0; pixel < width * height; pixel++) {
        const [x, y] = [pixel % width, Math.floor(pixel / width)];
        const node = nodeAt(x, y);
        if (node === OUTSIDE && !greyAt) continue;
        const grey = greyAt ? greyAt(x, y) : 204;
        const onBorder = labels[node] !== labels[nodeAt(Math.max(x - 1, 0), y)] ||
          labels[node] !== labels[nodeAt(x, Math.max(y - 1, 0))];
        let opacity = node < 0 ? 0 : greyAt ? 0.7 : 1;
        let colour = node < 0 ? [0, 0, 0] : layer.colour(node);
        if (greyAt && layer.z && node >= 0) opacity = Math.min(Math.abs(layer.z[node]) / 40, 1);
        if (outlines.checked && menu.selectedIndex === 0) opacity = 0;
        if (outlines.checked && onBorder) [colour, opacity] = [[255, 170, 0], 0.9];
        if (picked >= 0) opacity = labels[node] === picked ? Math.max(opacity, 0.7) : opacity / 4;
        for (let i = 0; i < 3; i++) {
          image.data[4 * pixel + i] = (opacity * colour[i] + (1 - opacity) * grey) * lightAt(pixel);
        }
        image.data[4 * pixel + 3] = 255;
      }
      context.putImageData(image, 0, 0);
      text.textContent = caption();
    };
    const under = (event) => nodeAt(
      Math.min(Math.max(Math.floor((event.offsetX / canvas.clientWidth) * width), 0), width - 1),
      Math.min(Math.max(Math.floor((event.offsetY / canvas.clientHeight) * height), 0), height - 1),
    );
    canvas.onmousemove = (event) => { readout.textContent = describe(under(event)); };
    canvas.onclick = (event) => {
      const node = under(event);
      picked = node < 0 || labels[node] === picked ? -1 : labels[node];
      repaint();
    };
    painters.push(paint);
    return { panel, paint };
  }

  function addSlices(view, nodes, anatomy, axis) {
    const [across, up] = [0, 1, 2].filter((other) => other !== axis);
    const [width, height] = [view.shape[across], view.shape[up]];
    const slider = Object.assign(document.createElement("input"), { type: "range", min: 0 });
    Object.assign(slider, { max: view.shape[axis] - 1, value: Math.floor(view.shape[axis] * 0.4) });
    slider.setAttribute("aria-label", `${"xyz"[axis]} slice`);
    // Where a pixel lies in a volume with `zoom` cells for each voxel.
    const offset = (x, y, zoom) => {
      const cell = [];
      cell[axis] = slider.valueAsNumber * zoom;
      cell[across] = Math.floor((x * zoom) / PIXELS);
      cell[up] = Math.floor(((PIXELS * height - 1 - y) * zoom) / PIXELS);
      return (cell[0] * view.shape[1] * zoom + cell[1]) * view.shape[2] * zoom + cell[2];
    };
    const { panel, paint } = addPanel(
      PIXELS * width, PIXELS * height, (width * view.size[across]) / (height * view.size[up]),
      (x, y) => nodes[offset(x, y, 1)],
      () => 1,
      () => `${"xyz"[axis]} = ${Math.round(view.corner[axis] + slider.value * view.size[axis])}`,
      anatomy && ((x, y) => anatomy[offset(x, y, view.zoom)]),
    );
    slider.oninput = paint;
    if (view.shape[axis] > 1) panel.appendChild(slider);
  }

  for (const view of data.views) {
    const nodes = await unpack(view.steps, Int32Array);
    for (let i = 1; i < nodes.length; i++) nodes[i] += nodes[i - 1];
    if (view.axes) {
      const anatomy = view.anatomy && await unpack(view.anatomy, Uint8Array);
      view.axes.forEach((axis) => addSlices(view, nodes, anatomy, axis));
    } else {
      const light = await unpack(view.light, Uint8Array);
      const [height, width] = view.shape;
      addPanel(width, height, width / height, (x, y) => nodes[y * width + x],
        (pixel) => light[pixel] / 255, () => view.title);
    }
  }
  repaint();
  readout.textContent = describe(-1);
  root.dataset.ready = "true";
}

document.querySelectorAll(".viewer").forEach(startViewer);
