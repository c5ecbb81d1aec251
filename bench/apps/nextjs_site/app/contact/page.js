'use client';

import { useActionState } from 'react';
import { contact } from '../actions';

export default function Contact() {
  const [answer, send] = useActionState(contact, '');
  return (
    <form action={send}>
      <textarea name="message" />
      <button>Send</button>
      <p>{answer}</p>
    </form>
  );
}
