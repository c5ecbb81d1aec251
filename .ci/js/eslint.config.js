import js from "@eslint/js";

export default [
  js.configs.recommended,
  {
    rules: {
      // The status page's files are joined into one script, so they share their top-level names.
      // ESLint sees one file at a time; tsc sees them all, and reports names that are undefined.
      "no-undef": "off",
      "no-unused-vars": ["error", { vars: "local" }],
      eqeqeq: "error",
      "no-var": "error",
      "prefer-const": "error",
    },
    languageOptions: { sourceType: "script" },
  },
];
