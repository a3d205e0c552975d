import { readFile } from "node:fs/promises";
import { expect, test } from "vitest";
import { Cluster, describeMounted, MFS } from "./support/cluster.js";

describeMounted("groups and pins at the command line", () => {
  test("a group is made, listed and removed, and a pinned tree is read without the server", async () => {
    const cluster = await Cluster.serving();
    const [office, laptop] = await Promise.all([
      cluster.mount("office"),
      cluster.mount("laptop", "--cache-size", "2MB"),
    ]);
    const json = async (...words: string[]) => JSON.parse(await cluster.succeed(...words, "--json"));
    const refusal = async (...words: string[]) => {
      const { code, stderr } = await cluster.mfs(...words);
      expect(code).toBe(1);
      return stderr;
    };
    await cluster.shell(
      "mkdir -p p/sub big; echo b > p/b; echo a > p/sub/a; echo z > z; head -c 3000000 /dev/zero > big/file",
      office.path,
    );

    const mfs = MFS.join(" ");
    expect(await cluster.shell(`${mfs} group create work z p; ${mfs} group list work`, office.path)).toBe(
      "The group work has 3 files.\nz\np/b\np/sub/a\n",
    );
    expect(await json("group", "list", laptop.path)).toMatchObject([{ name: "work", members: 3 }]);
    await cluster.succeed("group", "remove", "work", laptop.path);
    expect(await refusal("group", "list", laptop.path, "work")).toMatch(/^mfs: there is no group.*mfs group list.*\n$/);

    await office.sync();
    const project = `${laptop.path}/p`;
    expect(await cluster.succeed("status", project, "--count")).toContain("/p is not safe to take offline");
    expect(await refusal("pin", `${laptop.path}/big`)).toMatch(/need 2\.\d+ MB.*cache of 2.*; .*--cache-size\n$/);
    expect(await json("pin", project)).toMatchObject({ path: "p", isCurrent: true });
    expect(await refusal("unpin", `${project}/sub`)).toContain("pinned as part of /p");

    await cluster.killServer();
    expect(await cluster.succeed("status", project, "--count")).toMatch(
      /pins +\/p: all in the cache\n +offline +\/p is safe to take offline: 2 files/,
    );
    expect(await readFile(`${project}/sub/a`, "utf8")).toBe("a\n");
    await cluster.succeed("unpin", project);
    expect(await json("status", project, "--count")).toMatchObject({
      pins: [],
      availability: { isComplete: true, isPinned: false },
    });
  });
});
