import fc from "fast-check";
import { expect, it } from "vitest";
import { S_IFREG } from "../../protocol/attributes.js";
import { createdNode } from "../../protocol/updates.js";
import { Overlay } from "./overlay.js";

const NODE = 1;
const VALUE = Buffer.of(1);

it("gives what a replay from the start gives, whatever joins or leaves the list", () => {
  const steps = fc.tuple(fc.nat(19), fc.nat(1000), fc.boolean());
  fc.assert(
    fc.property(fc.array(steps, { minLength: 100, maxLength: 200 }), (all) => {
      const overlay = new Overlay();
      const entries = [];
      let committed = createdNode({ id: NODE, timeNs: 0n, mode: S_IFREG, uid: 0, gid: 0 }, 1);
      let unsent;
      for (const [id, [what, value, looks]] of all.entries()) {
        const xattr = { name: `a${value}`, value: VALUE };
        if (what < 3) entries.splice(value % (entries.length || 1), 1);
        else if (what === 3) committed = { ...committed, uid: value };
        else if (what === 4) unsent = unsent ? undefined : { version: value, size: value };
        else entries.push({ record: { update: { kind: "setattr", id, node: NODE, timeNs: BigInt(id), xattr } } });
        if (!looks) continue;
        const node = overlay.of(committed, unsent, entries);
        expect(node).toEqual(new Overlay().of(committed, unsent, entries));
        node.gid++;
      }
    }),
    { numRuns: 15 },
  );
});
