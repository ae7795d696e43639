// Three linked cuts through a volume. Each field's bytes lie row after row in a hidden grey PNG.
addEventListener("load", () => {
  const {shape, fields, shrink, firstSlice} = JSON.parse(document.getElementById("volume").textContent);
  const byId = id => document.getElementById(id);
  const strides = [shape[1] * shape[2], shape[2], 1];
  const cuts = [0, 1, 2].map(axis => {
    const [down, across] = [0, 1, 2].filter(other => other !== axis);
    return {axis, down, across, canvas: byId(`cut${axis}`), slider: byId(`at${axis}`)};
  });
  const level = byId("level"), width = byId("window");
  const current = () => fields.find(field => byId(`show-${field.key}`).checked);
  // Fields on one scale share a window, so that switching between them compares like with like.
  const windows = {};

  function bytesOf(field) {
    if (!field.bytes) {
      const picture = byId(`bytes-${field.key}`), {naturalWidth, naturalHeight} = picture;
      const context = Object.assign(document.createElement("canvas"), {width: naturalWidth, height: naturalHeight})
        .getContext("2d");
      context.drawImage(picture, 0, 0);
      const colours = context.getImageData(0, 0, naturalWidth, naturalHeight).data;
      field.bytes = new Uint8Array(colours.length / 4).map((_, index) => colours[4 * index]);
    }
    return field.bytes;
  }

  function draw() {
    const field = current(), bytes = bytesOf(field), at = cuts.map(cut => cut.slider.valueAsNumber);
    const middle = level.valueAsNumber, span = width.valueAsNumber;
    const colours = Array.from({length: 256}, (_, byte) =>
      field.palette[Math.round(255 * Math.min(1, Math.max(0, (byte - middle) / span + 0.5)))]);
    for (const {axis, down, across, canvas} of cuts) {
      const image = new ImageData(shape[across], shape[down]);
      for (let row = 0, out = 0; row < image.height; row++) {
        for (let column = 0; column < image.width; column++, out += 4) {
          image.data.set(colours[bytes[at[axis] * strides[axis] + row * strides[down] + column * strides[across]]], out);
          image.data[out + 3] = 255;
        }
      }
      canvas.getContext("2d").putImageData(image, 0, 0);
      canvas.parentNode.style.setProperty("--down", `${100 * (at[down] + 0.5) / shape[down]}%`);
      canvas.parentNode.style.setProperty("--across", `${100 * (at[across] + 0.5) / shape[across]}%`);
      byId(`index${axis}`).value = at[axis] * shrink + (axis ? 0 : firstSlice);
    }
    const step = (field.high - field.low) / 255, shown = value => value.toPrecision(3);
    byId("level-value").value = shown(field.low + step * middle);
    byId("window-value").value = shown(step * span);
    byId("voxel").value = shown(field.low + step * bytes[at[0] * strides[0] + at[1] * strides[1] + at[2]]);
  }

  function switchField() {
    const field = current();
    [level.value, width.value] = windows[field.scale] ?? field.window;
    draw();
  }

  for (const {down, across, canvas, slider} of cuts) {
    const point = event => {
      if (!event.buttons) return;
      const box = canvas.getBoundingClientRect();
      cuts[down].slider.value = Math.floor(shape[down] * (event.clientY - box.top) / box.height);
      cuts[across].slider.value = Math.floor(shape[across] * (event.clientX - box.left) / box.width);
      draw();
    };
    canvas.addEventListener("pointerdown", point);
    canvas.addEventListener("pointermove", point);
    slider.addEventListener("input", draw);
  }
  for (const control of [level, width]) {
    control.addEventListener("input", () => {
      windows[current().scale] = [level.value, width.value];
      draw();
    });
  }
  for (const field of fields) byId(`show-${field.key}`).addEventListener("change", switchField);
  for (const link of document.querySelectorAll("#changes a")) {
    link.addEventListener("click", () => {
      JSON.parse(link.dataset.place).forEach((at, axis) => { cuts[axis].slider.value = Math.floor((at + 0.5) / shrink); });
      byId("show-change").checked = true;
      switchField();
    });
  }
  switchField();
});
