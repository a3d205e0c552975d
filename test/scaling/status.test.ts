import { expect } from "vitest";
import { describeLink } from "../../src/cli/reports.js";
import { put, until } from "../support/scenario.js";
import { withFleet } from "./fleet.js";

for (const [store, name] of [
  ["packs", "chunk store"],
  ["meta", "database"],
])
  withFleet(`a client's status names the ${name} while that is down`, async ({ fleet, ann }) => {
    const link = () => describeLink(ann.files.status().link);
    await put(ann, { "v/file": "first" });
    for (const member of fleet.members) member.lost.add(store);
    await ann.files.writeFile("v/file", "second");
    await fleet.wait(8000);
    for (let second = 0; second < 80; second++, await fleet.wait(1000)) expect(link()).toContain(`reach its ${name}`);
    for (const member of fleet.members) member.lost.clear();
    await ann.files.sync();
    await until(fleet, () => link().startsWith("connected, up"), 3000);
  });

withFleet("a client's status says which servers it uses, and which is silent", async ({ fleet, a, b, c, ann }) => {
  const uses = () => ann.files.status().servers.map(Object.values);
  await put(ann, { "v/file": "first" });
  c.host.kill();
  await ann.files.writeFile("v/file", "second");
  await fleet.wait(4000);
  expect(uses()).toEqual([
    [a.name, 1, false],
    [b.name, 0, false],
    [c.name, 1, true],
  ]);
  await ann.files.sync();
  expect(uses()).toEqual([
    [a.name, 1, false],
    [b.name, 1, false],
  ]);
});
