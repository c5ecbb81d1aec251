'use server';

import { cookies } from 'next/headers';
import { redirect } from 'next/navigation';
import { revalidateAndPurge } from './nextjs-purge';
import { editorName, setText } from './store';

export async function signIn(form) {
  if (form.get('login') === process.env.EDITOR_LOGIN && form.get('password') === process.env.EDITOR_PASSWORD) {
    (await cookies()).set('session', process.env.SESSION_TOKEN, { httpOnly: true, sameSite: 'lax' });
    redirect('/');
  }
}

export async function signOut() {
  (await cookies()).delete('session');
  redirect('/');
}

export async function save(number, form) {
  if (!(await editorName())) redirect('/sign-in');
  setText(number, form.get('text'));
  revalidateAndPurge(`/articles/${number}`);
  redirect(`/articles/${number}`);
}

export async function contact(_previous, form) {
  return `Thank you for writing: ${form.get('message')}`;
}
