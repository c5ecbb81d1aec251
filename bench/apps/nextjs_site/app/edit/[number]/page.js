import { redirect } from 'next/navigation';
import { save } from '../../actions';
import { articles, editorName } from '../../store';

export default async function Edit({ params }) {
  const { number } = await params;
  if (!(await editorName())) redirect('/sign-in');
  return (
    <form action={save.bind(null, number)}>
      <textarea name="text" defaultValue={articles()[number].text} />
      <button>Save</button>
    </form>
  );
}
