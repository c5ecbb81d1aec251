// Renews a page in both Next.js and Foresail. Copy this file into your application, and call
// `revalidateAndPurge(path)` wherever you called `revalidatePath(path)`.
import { request } from 'node:http';
import { revalidatePath } from 'next/cache';
import { after } from 'next/server';

export function revalidateAndPurge(path) {
  revalidatePath(path);
  // Next.js drops its own copy only as the request ends. After an earlier purge, Foresail could fetch the old page again.
  after(() => purge(path));
}

// FORESAIL_URL is one of Foresail's plain HTTP listeners, and PUBLIC_HOST is the host that visitors use.
// This uses `node:http` because `fetch` cannot set `Host`.
function purge(path) {
  const url = new URL(process.env.FORESAIL_URL ?? 'http://127.0.0.1:8080');
  const options = {
    method: 'PURGE',
    path: new URL(path, url).pathname,
    headers: { Host: process.env.PUBLIC_HOST ?? url.host },
    signal: AbortSignal.timeout(5000),
  };
  return new Promise((resolve, reject) => {
    request(url, options, (answer) => {
      answer.resume();
      if (answer.statusCode === 200) resolve();
      else reject(new Error(`status ${answer.statusCode}`));
    }).on('error', reject).end();
  }).catch((error) => console.error(`Foresail did not purge ${path}: ${error.message}`));
}
