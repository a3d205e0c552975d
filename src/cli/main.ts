/** The command line as plain modules: slower to start than `mfs.cjs`, but stacks and profiles name the files. */
import { main } from "./entry.js";

main();
