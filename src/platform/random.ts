export interface Random {
  /** Fit for keys on a real platform; repeatable from a seed on a simulated one. */
  bytes(count: number): Buffer;
  /** Uniform in [0, 1). */
  fraction(): number;
}
