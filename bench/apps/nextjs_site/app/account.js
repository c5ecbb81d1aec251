'use client';

import Link from 'next/link';
import { usePathname } from 'next/navigation';
import { useEffect, useState } from 'react';
import { signOut } from './actions';

// Static pages are the same for everyone, so the browser asks who is signed in.
export default function Account() {
  const path = usePathname();
  const [account, setAccount] = useState(null);
  useEffect(() => {
    fetch('/api/me').then((answer) => answer.json()).then(setAccount);
  }, [path]);

  if (!account) return <span aria-busy="true" />;
  if (!account.name) return <Link href="/sign-in">Sign in</Link>;
  return (
    <form id="toolbar" action={signOut}>
      {account.name} <button>Sign out</button>{' '}
      {path.startsWith('/articles/') && <Link id="edit" href={path.replace('articles', 'edit')}>Edit</Link>}
    </form>
  );
}
