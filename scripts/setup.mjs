// Readies a clone for `npm start`, `npm test`, `npm pack` and an install from git: installs and builds whatever is missing or out of date.
// Arguments name the only steps to take, so that a caller can run "sqlite" and "build" side by side.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

const BUILD_STAMP = "dist/.sources";
const COMPILER_ADVICE = "where no binary can be fetched, SQLite is compiled, which needs python3, make and g++";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

// Inside `npm install --global` or `npm pack --dry-run`, the npm that this runs must still act on the clone itself.
for (const name of ["global", "location", "prefix", "dry_run", "omit", "allow_scripts"])
  delete process.env[`npm_config_${name}`];
process.env.JOBS ??= "max";

function fail(message) {
  console.error(`setup: ${message}`);
  process.exit(1);
}

function run(command, parameters, advice) {
  // Standard output is left to npm, which prints the packed file's name there.
  const { status, error } = spawnSync(command, parameters, { stdio: ["inherit", 2, 2] });
  if (status !== 0) fail(`"${[command, ...parameters].join(" ")}" failed${error ? ` (${error.code})` : ""}; ${advice}`);
}

function readText(path) {
  return existsSync(path) ? readFileSync(path, "utf8") : undefined;
}

function checkSystem() {
  const [major, minor] = process.versions.node.split(".").map(Number);
  if (major < 20 || (major === 20 && minor < 15)) fail(`this is Node.js ${process.version}; install 20.15 or later`);
  if (process.platform !== "linux") fail("MFS needs Linux; use a virtual machine, or WSL 2 on Windows");
}

function isInstalled() {
  const { packages } = JSON.parse(readFileSync("package-lock.json", "utf8"));
  return Object.entries(packages).every(([path, { version, optional }]) => {
    const manifest = path === "" ? undefined : readText(`${path}/package.json`);
    return manifest === undefined ? path === "" || optional : JSON.parse(manifest).version === version;
  });
}

/** False if install scripts were switched off, or if it was built for another version of Node. */
function sqliteLoads() {
  return spawnSync(process.execPath, ["-e", 'require("better-sqlite3")(":memory:").close()']).status === 0;
}

/** Without its scripts, npm leaves SQLite uncompiled. */
function install(runsScripts) {
  if (isInstalled()) return;
  console.error("setup: installing dependencies, which can take a few minutes");
  const flags = ["--include=dev", "--no-audit", "--no-fund", ...(runsScripts ? [] : ["--ignore-scripts"])];
  run("npm", [existsSync("node_modules") ? "install" : "ci", ...flags], COMPILER_ADVICE);
}

function buildSqlite() {
  if (sqliteLoads()) return;
  console.error("setup: building SQLite, which takes a few minutes if it has to be compiled");
  run("npm", ["rebuild", "better-sqlite3"], COMPILER_ADVICE);
  if (!sqliteLoads()) fail('SQLite is not built; run "npm rebuild better-sqlite3 --ignore-scripts=false"');
}

function build() {
  const sources = readdirSync("src", { recursive: true })
    .filter((path) => /\.(c?ts|css|html|svg)$/.test(path) && !path.endsWith(".test.ts"))
    .sort();
  const hash = createHash("sha256");
  for (const path of [
    "tsconfig.json",
    "package-lock.json",
    "scripts/bundle.mjs",
    "scripts/build-page.mjs",
    ...sources.map((source) => `src/${source}`),
  ]) {
    hash.update(`${path}\0`).update(readFileSync(path));
  }
  const digest = hash.digest("hex");
  const outputs = sources
    .filter((path) => !path.endsWith(".d.ts") && !path.startsWith("dashboard/page/"))
    .map((path) => path.replace(/ts$/, "js"));
  const isComplete = [...outputs, "cli/bundle.whole.js", "dashboard/page/page.js"].every((path) =>
    existsSync(`dist/${path}`),
  );
  if (isComplete && readText(BUILD_STAMP) === digest) return;
  console.error("setup: building");
  // The compiler trusts its own record, and would not write a deleted file again.
  if (!isComplete) rmSync("dist/.tsbuildinfo", { force: true });
  rmSync(BUILD_STAMP, { force: true });
  run("npm", ["run", "--silent", "build"], "fix the errors above");
  writeFileSync(BUILD_STAMP, digest);
}

const allSteps = ["dependencies", "sqlite", "build"];
// Packing needs only the build tools, so it is spared compiling SQLite. A later start does that.
const usualSteps = process.env.npm_command === "pack" ? ["dependencies", "build"] : allSteps;
const steps = process.argv.length > 2 ? process.argv.slice(2) : usualSteps;
if (!steps.every((step) => allSteps.includes(step))) fail(`unknown step; give any of ${allSteps.join(", ")}`);

checkSystem();
if (steps.includes("dependencies")) install(steps.includes("sqlite"));
if (steps.includes("sqlite")) buildSqlite();
if (steps.includes("build")) build();
