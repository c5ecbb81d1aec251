import { editorName } from '../../store';

export async function GET() {
  return Response.json({ name: await editorName() });
}
