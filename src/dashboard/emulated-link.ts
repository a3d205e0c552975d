import { curveOf } from "../platform/link/capacity.js";
import { ShapedNetwork } from "../platform/link/shaped-network.js";
import type { LinkSpec } from "../platform/link/spec.js";
import type { Platform } from "../platform/platform.js";
import type { LinkSetting } from "./site.js";

/** A link inside the process, whose speed a page may change, and which it may cut. */
export class EmulatedLink {
  /** For the client behind it. */
  readonly platform: Platform;
  private readonly network: ShapedNetwork;
  private isCut = false;

  constructor(
    platform: Platform,
    private spec: LinkSpec,
  ) {
    this.network = new ShapedNetwork(platform.network, platform.clock, platform.random, spec);
    this.platform = { ...platform, network: this.network };
  }

  get setting(): LinkSetting {
    return { bytesPerSecond: curveOf(this.spec.down).meanBytesPerSecond, isCut: this.isCut };
  }

  /** A new speed holds in both directions, in place of any trace. */
  change({ bytesPerSecond, isCut = this.isCut }: Partial<LinkSetting>): void {
    if (bytesPerSecond !== undefined) {
      const capacity = { kind: "constant", bytesPerSecond } as const;
      this.spec = { ...this.spec, up: capacity, down: capacity };
    }
    this.isCut = isCut;
    this.network.reshape(isCut ? { ...this.spec, loss: 1 } : this.spec);
  }
}
