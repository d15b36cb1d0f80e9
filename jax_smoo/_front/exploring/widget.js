// Shows the page in a frame of a notebook, and carries the view both ways.

// Light text means a dark theme, in any kind of notebook.
function isDark(element) {
  const [red, green, blue] = getComputedStyle(element).color.match(/[\d.]+/g) ?? [0, 0, 0];
  return Number(red) + Number(green) + Number(blue) > 1.5 * 255;
}

function render({ model, el }) {
  const frame = document.createElement("iframe");
  frame.className = "jax-smoo-explorer";
  frame.title = "The explorer of a front";
  frame.sandbox = "allow-scripts allow-downloads";
  const tell = (message) => frame.contentWindow?.postMessage(message, "*");

  // What the page has set is not sent back, where it could undo a later change.
  let isFromPage = false;
  const tellView = () => isFromPage || tell({ view: model.get("view") });
  const tellPictures = () => tell({ pictures: model.get("pictures") });
  const tellTheme = () => tell({ isDark: isDark(el) });
  model.on("change:view", tellView);
  model.on("change:pictures", tellPictures);
  const theme = new MutationObserver(tellTheme);
  theme.observe(document.body, { attributes: true, childList: true });

  const listen = ({ source, data }) => {
    if (source !== frame.contentWindow) return;
    if (data.isReady) for (const told of [tellTheme, tellPictures, tellView]) told();
    if (data.height) frame.style.height = `${data.height + 1}px`;
    if (data.view) {
      isFromPage = true;
      model.set("view", data.view);
      model.save_changes();
      isFromPage = false;
    }
  };
  window.addEventListener("message", listen);

  // The page is asked for, and is no part of the widget's state, which a notebook may store.
  model.on("msg:custom", ({ page }) => {
    if (frame.srcdoc) return;
    frame.srcdoc = page;
    el.append(frame);
  });
  model.send({});
  return () => {
    window.removeEventListener("message", listen);
    theme.disconnect();
  };
}

export default { render };
