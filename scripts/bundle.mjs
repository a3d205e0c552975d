// A part of `npm run build`: joins the compiled command line into the scripts that src/cli/mfs.cts runs.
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

/** A module keeps the URL of its own file in dist/, from which it finds workers and data. It may have a `require` of its own. */
const ownUrls = {
  name: "own-urls",
  setup(bundler) {
    bundler.onLoad({ filter: /\.js$/ }, ({ path }) => {
      if (!path.startsWith(`${resolve("dist")}/`)) return undefined;
      const url = `new URL(${JSON.stringify(`./${relative("dist/cli", path)}`)}, bundleUrl).href`;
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

/** Leaves out the code of the other commands, which is all behind an `import()`. */
const quickOnly = {
  name: "quick-only",
  setup(bundler) {
    const kept = new RegExp(`/commands/(mount|${loader.QUICK_COMMANDS.join("|")})\\.js$`);
    const others = /^dist\/cli\/((commands|lab|admin)\/|(daemon|serve-mount|mount-helper)\.js$)/;
    bundler.onResolve({ filter: /^\./ }, ({ kind, path, resolveDir }) => {
      const file = relative(".", resolve(resolveDir, path));
      const isOther = kind === "dynamic-import" && others.test(file) && !kept.test(file);
      return isOther ? { path: "other", namespace: "quick-only" } : undefined;
    });
    bundler.onLoad({ filter: /./, namespace: "quick-only" }, () => ({
      contents: 'throw new Error("--daemon was taken as a value; check the option before it");',
    }));
  },
};

/** Returns the files that went into it. */
async function bundle(part) {
  const { outputFiles, metafile } = await build({
    entryPoints: ["dist/cli/entry.js"],
    bundle: true,
    platform: "node",
    format: "cjs",
    target: "node20.15",
    // A script that is compiled from bytecode cannot call `import()`.
    supported: { "dynamic-import": false },
    external: LEFT_OUT,
    plugins: [ownUrls, englishOnly, ...(part === "quick" ? [quickOnly] : [])],
    legalComments: "none",
    logOverride: { "empty-import-meta": "error" },
    metafile: true,
    write: false,
  });
  // esbuild has escaped strings and names, which leaves comments and regular expressions.
  const escaped = (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
  const code = outputFiles[0].text.replace(/[\x80-\uffff]/g, escaped);
  const body = `(function (require, bundleUrl) {const module = {};(function () {${code}})();return module.exports;})`;
  const stamp = `//${createHash("sha256").update(body).digest("hex")}`.padEnd(loader.STAMP_BYTES, "\n");
  const paths = loader.pathsOf(part);
  replace(paths.script, stamp + body);
  const { entry, script } = loader.load(part);
  await entry.warmUp(part);
  replace(paths.bytecode, Buffer.concat([Buffer.from(stamp), script.createCachedData()]));
  return Object.keys(metafile.inputs);
}

const inputs = await Promise.all([bundle("whole"), bundle("quick")]);
writeFileSync("dist/cli/bundle.licences.txt", licencesOf(inputs.flat()).join("\n"));
chmodSync("dist/cli/mfs.cjs", 0o755);
