import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, normalize } from "node:path";
import { describe, expect, it } from "vitest";

const LAYERS =
  "cli index.ts lab dashboard library fuse cachemgr server prefetch consistency protocol chunks atp platform".split(
    " ",
  );
const PASSED_IN = ["cachemgr", "server", "prefetch", "consistency", "protocol", "atp"];
const AMBIENT =
  /Date\.now\(|performance\.now\(|Math\.random\(|(?<![.\w])set(Timeout|Interval|Immediate)\(|"node:(fs|dgram|net)\b/;

const sources = readdirSync("src", { recursive: true, encoding: "utf8" })
  .filter((path) => path.endsWith(".ts") && !path.endsWith(".test.ts"))
  .map((path) => ({ path, layer: path.split("/")[0]!, text: readFileSync(join("src", path), "utf8") }));

describe("the layers", () => {
  it("are all named", () => {
    expect([...new Set(sources.map(({ layer }) => layer))].sort()).toEqual([...LAYERS].sort());
  });

  it("import only downwards, and the two sides never each other", () => {
    const wrong = sources.flatMap(({ path, layer, text }) =>
      [...text.matchAll(/(?:from |import\()"(\.[^"]+)"/g)]
        .map(([, target]) => normalize(join(dirname(path), target!)).replace(/\.js$/, ".ts"))
        .filter((target) => {
          const other = target.split("/")[0]!;
          return LAYERS.indexOf(other) < LAYERS.indexOf(layer) || (layer === "cachemgr" && other === "server");
        })
        .map((target) => `${path} imports ${target}`),
    );
    expect(wrong).toEqual([]);
  });

  it("below the mount use no time, randomness or I/O that is not passed in", () => {
    const ambient = sources.filter(({ layer, text }) => PASSED_IN.includes(layer) && AMBIENT.test(text));
    expect(ambient.map(({ path }) => path)).toEqual([]);
  });
});
