// The page's end of the line to a notebook. `widget.js` is the other.
import { LASTING, afterChange, change, lastingView, view } from "view";

const send = (message) => parent.postMessage(message, "*");

export function connectNotebook() {
  // What the notebook has set is not sent back, where it could undo a later change.
  let isFollowing = false;
  addEventListener("message", ({ source, data }) => {
    if (source !== parent) return;
    isFollowing = true;
    if (data.view) change(data.view);
    if (data.pictures) change({ pictures: { ...view.pictures, ...data.pictures } });
    if ("isDark" in data) change({ isDark: data.isDark });
    isFollowing = false;
  });
  afterChange([...LASTING, "isDragging"], () => {
    if (!isFollowing && !view.isDragging) send({ view: lastingView() });
  });

  const sendHeight = () => send({ height: document.documentElement.offsetHeight });
  new ResizeObserver(sendHeight).observe(document.body);
  send({ isReady: true });
}
