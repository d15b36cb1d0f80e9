// Shows the page in a frame of a notebook, and carries the selection both ways.
function render({ model, el }) {
  const frame = document.createElement("iframe");
  frame.className = "jax-smoo-explorer";
  frame.sandbox = "allow-scripts";
  const tell = () =>
    frame.contentWindow?.postMessage(
      { selected: model.get("selected"), pictures: model.get("pictures") },
      "*",
    );
  const listen = ({ source, data }) => {
    if (source !== frame.contentWindow) return;
    if (data.ready) tell();
    if (data.height) frame.style.height = `${data.height + 1}px`;
    if ("selected" in data) {
      model.set("selected", data.selected);
      model.save_changes();
    }
  };
  window.addEventListener("message", listen);
  model.on("change:selected", tell);
  model.on("change:pictures", tell);
  // The page is asked for, and is no part of the widget's state, which a notebook may store.
  model.on("msg:custom", ({ page }) => {
    if (frame.srcdoc) return;
    frame.srcdoc = page;
    el.append(frame);
  });
  model.send({});
  return () => window.removeEventListener("message", listen);
}

export default { render };
