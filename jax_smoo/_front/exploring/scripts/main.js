// Connects the parts of the page to its view. They follow a change in this order.
import { connectAddress } from "address";
import { connectColours } from "colours";
import { content } from "content";
import { connectControls } from "controls";
import { connectCsv } from "csv";
import { connectDragging } from "dragging";
import { connectFields } from "fields";
import { connectNotebook } from "notebook";
import { connectPanel } from "panel";
import { connectParallel } from "parallel";
import { connectScatter } from "scatter";
import { connectTable } from "table";
import { change } from "view";

function followSystemTheme() {
  const dark = matchMedia("(prefers-color-scheme: dark)");
  dark.onchange = () => change({ isDark: dark.matches });
  change({ isDark: dark.matches });
}

const { scatter, parallel, scales } = await chartsAreReady;
if (!content.isInNotebook) {
  followSystemTheme();
  connectAddress();
}
connectColours();
connectPanel();
connectScatter(scatter, scales);
connectParallel(parallel);
connectDragging();
connectFields();
connectTable();
connectCsv();
connectControls();
if (content.isInNotebook) connectNotebook();
