// The site's articles, which are kept in one file, and its only account.
import { readFileSync, writeFileSync } from 'node:fs';
import { cookies } from 'next/headers';

export function articles() {
  return JSON.parse(readFileSync('articles.json', 'utf8'));
}

export function setText(number, text) {
  const all = articles();
  all[number].text = text;
  writeFileSync('articles.json', JSON.stringify(all));
}

export async function editorName() {
  const session = (await cookies()).get('session');
  return session && session.value === process.env.SESSION_TOKEN ? process.env.EDITOR_NAME : null;
}
