import type { Contents } from "../../protocol/services.js";
import { MAX_WINDOW_BYTES, type Pace } from "../session/link.js";

const MAX_RATIO = 6;

/** How many bytes of files have lately come in one byte on the link. Windows count the former and must fill the latter. */
export class Expansion {
  #ratio = 1;

  add(fileBytes: number, { data }: Pick<Contents, "data">): void {
    const linkBytes = data.reduce((sum, part) => sum + part.length, 1);
    this.#ratio += (Math.min(MAX_RATIO, fileBytes / linkBytes) - this.#ratio) / 3;
  }

  /** A link's pace, in bytes of files. */
  applyTo(pace: Pace): Pace {
    return {
      ...pace,
      windowBytes: Math.min(MAX_WINDOW_BYTES, Math.round(this.#ratio * pace.windowBytes)),
      roundTripBytes: Math.round(this.#ratio * pace.roundTripBytes),
    };
  }
}
