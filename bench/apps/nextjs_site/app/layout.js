import Link from 'next/link';
import Account from './account';
import './style.css';

export const metadata = { title: 'Logbook' };

export default function Layout({ children }) {
  return (
    <html lang="en">
      <body>
        <nav>
          <Link href="/">Home</Link> <Link href="/contact">Contact</Link> <Account />
        </nav>
        <main>{children}</main>
      </body>
    </html>
  );
}
