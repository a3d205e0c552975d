// A part of `npm run build`: joins the dashboard's browser code and uPlot into files that need no network.
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

const SOURCE = "src/dashboard/page";
const licence = `/* Includes uPlot.\n\n${readFileSync("node_modules/uplot/LICENSE", "utf8")}\n*/`;

await build({
  entryPoints: Object.entries({ "main.ts": "page", "page.css": "page", "index.html": "index", "icon.svg": "icon" }).map(
    ([file, out]) => ({ in: `${SOURCE}/${file}`, out }),
  ),
  outdir: "dist/dashboard/page",
  bundle: true,
  minify: true,
  format: "esm",
  target: "es2022",
  loader: { ".html": "copy", ".svg": "copy" },
  banner: { js: licence, css: licence },
});
