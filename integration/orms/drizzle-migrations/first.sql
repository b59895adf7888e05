CREATE TABLE "o" ("tenant" integer, "id" integer, "name" text, CONSTRAINT "o_key" PRIMARY KEY ("tenant", "id"));
