import Links from './links';

export default function Home() {
  return <Links numbers={[1, 2, 3]} />;
}
