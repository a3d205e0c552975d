import { expect } from "vitest";

// By default two buffers are compared as objects, a byte at a time, which takes seconds for a megabyte.
expect.addEqualityTesters([
  (one, other) => (Buffer.isBuffer(one) && Buffer.isBuffer(other) ? one.equals(other) : undefined),
]);
