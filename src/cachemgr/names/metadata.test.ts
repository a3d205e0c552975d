import fc from "fast-check";
import { expect, it } from "vitest";
import { Simulation } from "../../platform/simulated/simulation.js";
import { S_IFDIR } from "../../protocol/attributes.js";
import { BlobFiles } from "../contents/blob-files.js";
import { Store } from "../store/store.js";
import { Metadata } from "./metadata.js";

const DIRECTORY = 1;
const LISTED_AT = 5;
const NAMES = [..."abcde"];
const replies = fc.array(fc.tuple(fc.constantFrom(...NAMES), fc.nat(2), fc.integer({ min: 3, max: 7 })));

it("ends a listing alike whether it has watched for leftovers or looks through every entry", () => {
  const property = fc.property(replies, replies, (before, meanwhile) => {
    const [watched, scanned] = [true, false].map((watches) => {
      const platform = new Simulation(1).host("10.0.0.1").boot();
      const metadata = new Metadata(new Store(platform, "/cache", new BlobFiles(platform.disk, "/cache/files")));
      metadata.learn({ id: DIRECTORY, volume: 1, change: 1, mode: S_IFDIR });
      const learn = ([name, node, asOf]) => metadata.learnEntries(DIRECTORY, [[name, node]], asOf, false);
      before.forEach(learn);
      if (watches) metadata.watchLeftovers(DIRECTORY, LISTED_AT);
      meanwhile.forEach(learn);
      metadata.finishListing(DIRECTORY, LISTED_AT, true);
      return NAMES.map((name) => metadata.entry(DIRECTORY, name));
    });
    expect(watched).toEqual(scanned);
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});
