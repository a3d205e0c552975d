// The second half of `npm run build`: joins the compiled command line into the script that src/cli/mfs.cts runs.
import { createHash } from "node:crypto";
import { chmodSync, readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join, relative, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import loader from "../dist/cli/mfs.cjs";

/** These look for native code or scripts beside themselves, or are large and seldom used. */
const LEFT_OUT = [
  "better-sqlite3",
  "koffi",
  "sodium-native",
  "msgpackr",
  "piscina",
  "pg",
  "prom-client",
  "@aws-sdk/*",
  "@smithy/*",
];

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

/** A module keeps the URL of its own file in dist/, from which it finds workers and data. */
const ownUrls = {
  name: "own-urls",
  setup(bundler) {
    bundler.onLoad({ filter: /\.js$/ }, ({ path }) => {
      if (!path.startsWith(`${resolve("dist")}/`)) return undefined;
      const url = `new URL(${JSON.stringify(`./${relative("dist/cli", path)}`)}, require("node:url").pathToFileURL(bundlePath)).href`;
      return { contents: readFileSync(path, "utf8").replaceAll("import.meta.url", `(${url})`) };
    });
  },
};

/** zod would load its messages in every language. */
const englishOnly = {
  name: "english-only",
  setup(bundler) {
    bundler.onLoad({ filter: /\/zod\/v4\/locales\/index\.js$/ }, () => ({
      contents: 'export { default as en } from "./en.js";',
    }));
  },
};

/** A command that is starting meanwhile reads a whole file, old or new. */
function replace(path, contents) {
  writeFileSync(`${path}.new`, contents);
  renameSync(`${path}.new`, path);
}

function licencesOf(inputs) {
  const folders = new Set(inputs.flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []));
  return [...folders].sort().map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
    const files = readdirSync(folder).filter((file) => /^(licen[cs]e|notice)/i.test(file));
    const texts = files.map((file) => readFileSync(join(folder, file), "utf8"));
    return [`==== ${name} ${version} (${license})\n`, ...texts].join("\n");
  });
}

const { outputFiles, metafile } = await build({
  entryPoints: ["dist/cli/entry.js"],
  bundle: true,
  platform: "node",
  format: "cjs",
  target: "node20.15",
  // A script that is compiled from bytecode cannot call `import()`.
  supported: { "dynamic-import": false },
  external: LEFT_OUT,
  plugins: [ownUrls, englishOnly],
  legalComments: "none",
  logOverride: { "empty-import-meta": "error" },
  metafile: true,
  write: false,
});
// esbuild has escaped strings and names, which leaves comments and regular expressions.
const code = outputFiles[0].text.replace(
  /[\x80-\uffff]/g,
  (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`,
);
const body = `(function (require, bundlePath) {const module = {};(function () {${code}})();return module.exports;})`;
const stamp = `//${createHash("sha256").update(body).digest("hex")}`.padEnd(loader.STAMP_BYTES, "\n");
replace(loader.SCRIPT, stamp + body);
writeFileSync("dist/cli/bundle.licences.txt", licencesOf(Object.keys(metafile.inputs)).join("\n"));

// The first role's code is a part of the second's.
const { entry, script } = loader.load("asking");
for (const role of ["asking", "serving"]) {
  await entry.warmUp(role);
  replace(loader.bytecodePath(role), Buffer.concat([Buffer.from(stamp), script.createCachedData()]));
}
chmodSync("dist/cli/mfs.cjs", 0o755);
