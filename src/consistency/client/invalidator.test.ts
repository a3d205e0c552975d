import { expect, test } from "vitest";
import { UNTIL_CLEARED } from "../../protocol/grants.js";
import { MAX_IDS_PER_CALL as PAGE } from "../../protocol/limits.js";
import { Invalidator } from "./invalidator.js";

test.each([0, 1, PAGE, PAGE + 1, 2 * PAGE])("catching up tells %i marks once, and says when it is done", (count) => {
  const sent = [];
  const invalidator = new Invalidator(
    { after: () => ({ cancel: () => {} }) },
    {
      markOf: (node) => ({ node, upTo: UNTIL_CLEARED }),
      isPrivate: () => false,
      send: async (invalidation) => void sent.push(invalidation),
    },
  );
  const ids = Array.from({ length: count }, (_, index) => index + 1);
  invalidator.catchUp(ids, []);
  for (const id of ids) invalidator.changed(id);
  expect(invalidator.flush()).toBe(Math.max(1, Math.ceil(count / PAGE)));
  expect(sent.flatMap(({ marks }) => marks.map(({ node }) => node))).toEqual(ids);
  expect(sent.filter(({ caughtUp }) => caughtUp)).toEqual([sent.at(-1)]);
});
