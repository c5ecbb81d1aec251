import { dirname } from 'node:path';

// The packages are in the folder above, so that a rebuild does not download them again.
export default { turbopack: { root: dirname(process.cwd()) }, experimental: { cpus: 1 } };
