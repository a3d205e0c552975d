import { listen } from "./dom.js";
import { Feed } from "./feed.js";
import { MountPage } from "./mount-page.js";
import { ServerPage } from "./server-page.js";

const root = document.getElementById("page") as HTMLElement;
const feed = new Feed((state) => (state.kind === "mount" ? mountPage.show(state) : serverPage.show(state)));
const mountPage: MountPage = new MountPage(root, feed.act);
const serverPage = new ServerPage(root);

listen(root);
void feed.refresh();
