/** Appending to a client's log, on the real disk. */
import { LocalCache } from "../../dist/cachemgr/local-cache.js";
import { realPlatform } from "../../dist/index.js";
import { ROOT_ID } from "../../dist/protocol/ids.js";
import { nameOf } from "../data.js";
import { type Case, caseOf, type Suite } from "./case.js";

export const LOG: Suite = {
  name: "log",
  async run(measure: (cases: readonly Case[]) => Promise<void>, scratch: string): Promise<void> {
    const cache = new LocalCache(realPlatform(), scratch, 1, () => undefined);
    await cache.resume();
    let count = 0;
    const append = (): boolean => {
      cache.recorder.create([ROOT_ID, nameOf(count++)], { mode: 0o100644, uid: 0, gid: 0 });
      return cache.store.commit();
    };
    const isRight = (isWritten: boolean): boolean => isWritten && cache.log.size === count;
    await measure([caseOf("Log a create, and write it to the journal", undefined, append, isRight)]).finally(() =>
      cache.close(),
    );
  },
};
