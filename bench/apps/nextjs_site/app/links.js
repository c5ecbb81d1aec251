import Link from 'next/link';

export default function Links({ numbers }) {
  return numbers.map((number) => (
    <p key={number}>
      <Link href={`/articles/${number}`}>Article {number}</Link>
    </p>
  ));
}
