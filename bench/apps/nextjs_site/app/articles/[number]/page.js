import { notFound } from 'next/navigation';
import Links from '../../links';
import { articles } from '../../store';

export function generateStaticParams() {
  return Object.keys(articles()).map((number) => ({ number }));
}

export default async function Article({ params }) {
  const { number } = await params;
  const { text, links } = articles()[number] ?? notFound();
  return (
    <article>
      <h1>Article {number}</h1>
      <p>{text}</p>
      <Links numbers={links} />
    </article>
  );
}
