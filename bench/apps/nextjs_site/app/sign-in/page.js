import { signIn } from '../actions';

export default function SignIn() {
  return (
    <form action={signIn}>
      <input name="login" />
      <input name="password" type="password" />
      <button>Sign in</button>
    </form>
  );
}
